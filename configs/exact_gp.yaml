# Exact PP-GP by L-BFGS, on CUDA where there is one.
out: out/exact_gp/model.safetensors
model:
  class_path: torchdyn_uq.training.ExactGPModule
  init_args: {lags: 2}
data:  # for your own file: --data.system null --data.path FILE
  system: lorenz63
  noise: 0.02
  rows: 600
  validation: 0.15
trainer:
  accelerator: auto
  devices: 1
  max_epochs: 30
  default_root_dir: out/exact_gp
  logger:
    class_path: lightning.pytorch.loggers.CSVLogger
    init_args: {save_dir: out/exact_gp, name: logs}
  callbacks:
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {dirpath: out/exact_gp/checkpoints, save_last: true, enable_version_counter: false}
    - class_path: lightning.pytorch.callbacks.EarlyStopping
      init_args: {monitor: val_crps, patience: 3}
