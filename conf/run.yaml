defaults:
  - _self_
  - method: letkf
  - integrator: rk4
  - model: lorenz96
  - logger: tensorboard
  - experiment: null
  - override hydra/job_logging: none

# A method's config gives tuned values to the settings that it uses. The others must stay null.
ensemble: null
inflation: null  # a factor on the forecast anomalies, adaptive, spatial, or null
rtps: null
rtpp: null
additive:
  std: null
radius: null  # Gaspari-Cohn half-width
taper: null
rotate: null

cycles: 1000
burn_in: null  # null: a fifth of the cycles
repeats: 8
seed: 0

dt: null  # the time step; a model's config sets it
truth: {}  # settings of the model that differ for the truth
model_noise:
  std: null
obs:
  stride: 1
  interval: 1
  std: 1.0
initial:
  std: 1.0  # error of the prior's mean, and spread of the prior
  spin_up: 400  # cycles that carry the truth to the attractor

dtype: float64
device: cpu
threads: null  # null: one thread for small problems, torch's own count for large ones
progress: true
figures: true

expected: null  # a named experiment's published score

hydra:
  job:
    name: run
    chdir: false
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}
    subdir: ${hydra.job.num}_${torchda.folder_name:${hydra.job.override_dirname}}
  help:
    app_name: torchda run
    template: |
      Run a twin experiment: simulate a truth, observe it, assimilate and score.

        torchda run method=letkf ensemble=40
        torchda run experiment=standard_etkf
        torchda run -m inflation=1.01,1.02,1.04

      == Groups (group=option) ==
      $APP_CONFIG_GROUPS
      == Settings (key=value) ==
      $CONFIG
      --cfg job --resolve prints the values in force; --hydra-help lists Hydra's own flags.
