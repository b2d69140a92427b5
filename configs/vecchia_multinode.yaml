# Vecchia PP-GP on two nodes of four GPUs. Start it on each node, by SLURM or torchrun.
out: out/vecchia_multinode/model.safetensors
model:
  class_path: torchdyn_uq.training.VecchiaModule
  init_args: {lags: 2, batch_size: 8192}
data:  # for your own file: --data.system null --data.path FILE
  system: lorenz63
  noise: 0.02
  rows: 500000
  validation: 0.15
trainer:
  accelerator: cuda
  strategy: ddp
  devices: 4
  num_nodes: 2
  max_epochs: 6
  default_root_dir: out/vecchia_multinode
  logger:
    class_path: lightning.pytorch.loggers.CSVLogger
    init_args: {save_dir: out/vecchia_multinode, name: logs}
  callbacks:
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {dirpath: out/vecchia_multinode/checkpoints, save_last: true, enable_version_counter: false}
    - class_path: lightning.pytorch.callbacks.EarlyStopping
      init_args: {monitor: val_crps, patience: 3}
