# A universal differential equation: the linear terms of Lorenz's equations, and a network for the rest.
out: out/physics_network/model.safetensors
model:
  class_path: torchdyn_uq.training.PhysicsModule
  init_args:
    field: torchdyn_uq.systems.classical.lorenz63_linear_terms  # your own: package.module.function
    priors:
      sigma: [LogNormal, 2, 0.5]
      beta: [LogNormal, 1, 0.5]
    discrepancy:
      class_path: torchdyn_uq.MLP
      init_args: {inputs: 3, outputs: 3}
data:  # for your own file: --data.system null --data.path FILE
  system: lorenz63
  dt: 0.025
  noise: 0.02
  rows: 600
  validation: 0.15
trainer:
  accelerator: cpu
  max_epochs: 80
  check_val_every_n_epoch: 20
  default_root_dir: out/physics_network
  logger:
    class_path: lightning.pytorch.loggers.CSVLogger
    init_args: {save_dir: out/physics_network, name: logs}
  callbacks:
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {dirpath: out/physics_network/checkpoints, monitor: val_crps, save_last: true, enable_version_counter: false}
    - class_path: lightning.pytorch.callbacks.EarlyStopping
      init_args: {monitor: val_crps, patience: 3}
