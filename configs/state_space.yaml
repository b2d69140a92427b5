# A hidden state with a network in its dynamics, in minibatches of segments.
out: out/state_space/model.safetensors
model:
  class_path: torchdyn_uq.training.StateSpaceModule
  init_args:
    states: 3
    dynamics: flow
    batch_size: 8
    mean:
      class_path: torchdyn_uq.MLP
      init_args: {inputs: 3, outputs: 3}
data:  # for your own file: --data.system null --data.path FILE
  system: lorenz63
  noise: 0.02
  rows: 600
  validation: 0.15
trainer:
  accelerator: cpu
  max_epochs: 60
  check_val_every_n_epoch: 10
  default_root_dir: out/state_space
  logger:
    class_path: lightning.pytorch.loggers.CSVLogger
    init_args: {save_dir: out/state_space, name: logs}
  callbacks:
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {dirpath: out/state_space/checkpoints, monitor: val_crps, save_last: true, enable_version_counter: false}
    - class_path: lightning.pytorch.callbacks.EarlyStopping
      init_args: {monitor: val_crps, patience: 8}
