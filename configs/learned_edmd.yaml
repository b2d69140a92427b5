# EDMD with a learned dictionary, on the CPU.
out: out/learned_edmd/model.safetensors
model:
  class_path: torchdyn_uq.training.DictionaryModule
  init_args:
    dictionary:
      class_path: torchdyn_uq.MLP
      init_args: {inputs: 3, outputs: 16}
data:  # for your own file: --data.system null --data.path FILE
  system: lorenz63
  rows: 2000
  validation: 0.15
trainer:
  accelerator: cpu
  max_epochs: 200
  check_val_every_n_epoch: 10
  default_root_dir: out/learned_edmd
  logger:
    class_path: lightning.pytorch.loggers.CSVLogger
    init_args: {save_dir: out/learned_edmd, name: logs}
  callbacks:
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {dirpath: out/learned_edmd/checkpoints, monitor: val_crps, save_last: true, enable_version_counter: false}
    - class_path: lightning.pytorch.callbacks.EarlyStopping
      init_args: {monitor: val_crps, patience: 8}
