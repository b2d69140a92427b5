# Bayesian DMD with a horseshoe prior, by SVI on the CPU.
out: out/bayesian_dmd_svi/model.safetensors
model:
  class_path: torchdyn_uq.training.SVIModule
  init_args:
    model:
      class_path: torchdyn_uq.BayesianDMD
      init_args: {prior: horseshoe, intercept: true}
data:  # for your own file: --data.system null --data.path FILE
  system: lorenz63
  noise: 0.02
  rows: 300
  validation: 0.15
trainer:
  accelerator: cpu
  max_epochs: 20
  default_root_dir: out/bayesian_dmd_svi
  logger:
    class_path: lightning.pytorch.loggers.CSVLogger
    init_args: {save_dir: out/bayesian_dmd_svi, name: logs}
  callbacks:
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {dirpath: out/bayesian_dmd_svi/checkpoints, save_last: true, enable_version_counter: false}
    - class_path: lightning.pytorch.callbacks.EarlyStopping
      init_args: {monitor: val_crps, patience: 5}
