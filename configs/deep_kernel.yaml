# Deep-kernel PP-GP on the CPU.
out: out/deep_kernel/model.safetensors
model:
  class_path: torchdyn_uq.training.ExactGPModule
  init_args:
    lags: 3
    feature_map:
      class_path: torchdyn_uq.MLP
      init_args: {inputs: 9, outputs: 3}
data:  # for your own file: --data.system null --data.path FILE
  system: lorenz63
  noise: 0.02
  rows: 600
  validation: 0.15
trainer:
  accelerator: cpu
  max_epochs: 300
  check_val_every_n_epoch: 10
  default_root_dir: out/deep_kernel
  logger:
    class_path: lightning.pytorch.loggers.CSVLogger
    init_args: {save_dir: out/deep_kernel, name: logs}
  callbacks:
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {dirpath: out/deep_kernel/checkpoints, monitor: val_crps, save_last: true, enable_version_counter: false}
    - class_path: lightning.pytorch.callbacks.EarlyStopping
      init_args: {monitor: val_crps, patience: 8}
