# Deep-kernel PP-GP on one GPU.
out: out/deep_kernel_gpu/model.safetensors
model:
  class_path: torchdyn_uq.training.ExactGPModule
  init_args:
    lags: 3
    feature_map:
      class_path: torchdyn_uq.MLP
      init_args: {inputs: 9, outputs: 3}
    max_pairs: 5000
data:  # for your own file: --data.system null --data.path FILE
  system: lorenz63
  noise: 0.02
  rows: 5000
  validation: 0.15
trainer:
  accelerator: cuda
  devices: 1
  max_epochs: 500
  check_val_every_n_epoch: 10
  default_root_dir: out/deep_kernel_gpu
  logger:
    class_path: lightning.pytorch.loggers.CSVLogger
    init_args: {save_dir: out/deep_kernel_gpu, name: logs}
  callbacks:
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {dirpath: out/deep_kernel_gpu/checkpoints, monitor: val_crps, save_last: true, enable_version_counter: false}
    - class_path: lightning.pytorch.callbacks.EarlyStopping
      init_args: {monitor: val_crps, patience: 8}
