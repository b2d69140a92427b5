# Three hidden states behind the 64 × 64 pixels of a noisy film, on one GPU.
out: out/film_gpu/model.safetensors
model:
  class_path: torchdyn_uq.training.StateSpaceModule
  init_args:
    states: 3
    batch_size: 256
    decay: 0.85
data:  # for your own file: --data.system null --data.film null --data.path FILE
  system: lorenz63
  film: 64
  noise: 0.3
  rows: 20000
  validation: 0.15
trainer:
  accelerator: cuda
  devices: 1
  max_epochs: 16
  check_val_every_n_epoch: 4
  default_root_dir: out/film_gpu
  logger:
    class_path: lightning.pytorch.loggers.CSVLogger
    init_args: {save_dir: out/film_gpu, name: logs}
  callbacks:
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {dirpath: out/film_gpu/checkpoints, monitor: val_crps, save_last: true, enable_version_counter: false}
