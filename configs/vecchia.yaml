# Vecchia PP-GP in minibatches on the CPU.
out: out/vecchia/model.safetensors
model:
  class_path: torchdyn_uq.training.VecchiaModule
  init_args: {lags: 2, batch_size: 512}
data:  # for your own file: --data.system null --data.path FILE
  system: lorenz63
  noise: 0.02
  rows: 20000
  validation: 0.15
trainer:
  accelerator: cpu
  max_epochs: 6
  default_root_dir: out/vecchia
  logger:
    class_path: lightning.pytorch.loggers.CSVLogger
    init_args: {save_dir: out/vecchia, name: logs}
  callbacks:
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {dirpath: out/vecchia/checkpoints, save_last: true, enable_version_counter: false}
    - class_path: lightning.pytorch.callbacks.EarlyStopping
      init_args: {monitor: val_crps, patience: 3}
