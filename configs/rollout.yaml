# Deep-kernel PP-GP, trained on its rollouts as well as its likelihood.
out: out/rollout/model.safetensors
model:
  class_path: torchdyn_uq.training.RolloutModule
  init_args:
    steps: 8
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
  default_root_dir: out/rollout
  logger:
    class_path: lightning.pytorch.loggers.CSVLogger
    init_args: {save_dir: out/rollout, name: logs}
  callbacks:
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {dirpath: out/rollout/checkpoints, monitor: val_crps, save_last: true, enable_version_counter: false}
    - class_path: lightning.pytorch.callbacks.EarlyStopping
      init_args: {monitor: val_crps, patience: 8}
