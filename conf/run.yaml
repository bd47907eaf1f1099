defaults:
  - _self_
  - method: letkf
  - integrator: rk4
  - model: lorenz96
  - logger: tensorboard
  - experiment: null
  - launcher: null
  - override hydra/job_logging: none

# A method's config gives tuned values to the settings that it uses. The others must stay null.
ensemble: null
inflation: null  # a factor on the forecast anomalies, adaptive, spatial, finite_size, or null
adaptive:
  std: null  # of inflation=adaptive; a larger one adapts faster and is noisier; by default 0.1
rtps: null
rtpp: null
additive:
  std: null
radius: null  # Gaspari-Cohn half-width; auto: a pilot run chooses it, the inflation and the scale of B
taper: null  # a name, or the options of a Tapering: 'taper={nearest:8}'
rotate: null
likelihood: null  # of an ensemble filter: true, false or marginal; null leaves it to the method
replace_failed: null  # the share of the members that may fail in a cycle, and are then replaced
failed_limit: null  # a member also fails if any of its variables reaches this size
weights: null  # a file that `torchda train` wrote
adapt: ${torchda.is_null:${weights}}  # the defaults follow the set-up; false: those tuned for the standard one
max_size: null  # the most variables that the method suits

initialization:  # start each forecast gently
  iau: false  # add the increment in parts: true, or over this many model steps
  dfi: false  # filter fast waves from it: true, or over this even number of model steps
  cutoff: null  # the filter's period in steps; by default its length
  incremental: true  # false filters the whole state
background:  # the static covariance B
  scale: null  # a factor, or auto to fit it to the innovations of a pilot run
  file: null  # a saved covariance; by default B is the covariance of a free run
  form: null  # identity, learned, or as in estimate_covariance; null picks one that suits the model
  radius: null  # tapers a dense estimate
  fine_radius: null  # a second, narrow taper, which frees the small scales of a short sample
  fine_weight: 0.15  # its share
  cycles: 1000  # the most in each free run, and in the pilot run
  folds: null  # with truth.file: train on each of this many stretches with a B from the others
  nmc: 0  # rounds of re-estimating B from the pilot run's forecast differences
  long: 2  # their leads, in observation intervals
  short: 1
estimate:  # model parameters to estimate with the state: +estimate.std.forcing=1
  std: {}
  positive: []
  bias: null  # the prior std of the observations' bias; [a,b] for a constant and a share of the value
  forecast_bias: null  # the prior std of the model's bias per cycle, at each variable
  forecast_bias_length: null  # its correlation length; by default it has none
  drift: 0.0
  bounds: {}  # +estimate.bounds.forcing=[0,null]
bounds:  # of the variables; by default the model's own
  lower: null  # a number, or {variable:number,...}
  upper: null
  period: null  # for variables that are angles
  transform: null  # log, logit or quantiles; null only moves values back onto their bounds

cycles: ${torchda.if_truth_file:null,${torchda.if_file:null,1000}}  # null: as many as the file covers
burn_in: null  # null: a fifth of the cycles
repeats: ${torchda.if_truth_file:null,${torchda.if_file:1,8}}  # null: one for each series of truth.file
seed: 0
leads: ${torchda.if_file:5,0}  # score forecasts of up to this many cycles against the observations

dt: null  # the time step; a model's config sets it
truth:  # settings of the model that differ for the truth, or a file that holds it
  file: null  # netCDF or .npy; or a pattern or list of files that follow each other in time
  variables: null  # by default all with the most dimensions
  axes: null  # where the file does not say: [series,time,x], [time,variable,y,x], ...
  periodic: null  # the axes that wrap
  split: null  # where validation and test begin: shares, counts of times or dates; by default [0.6,0.8]
  part: null  # to score; by default test, and validation for tune and train
  refit: null  # true: for the test, fit the model, Q and B to the validation part too
  period: null  # cycles after which the mean repeats, such as 24
  substeps: 1  # steps of the truth per step of the model
model_noise:
  std: null  # per cycle
  bias: null  # plant one: each cycle of the model is too high by this number, or list
  assumed_std: null  # what the method is told, if that differs
obs:
  network: stride  # or stations (at fixed random places); or, anew each cycle: random, tracks (evenly spaced), swaths, or gappy (an image under clouds)
  stride: 1  # every k-th variable
  count: null  # of values for random and tracks, by default an eighth of the state; of stations for each variable; of bands for swaths, by default 2
  width: null  # of a swath in cells; by default a sixteenth of the grid
  cover: null  # the share of a gappy image that clouds hide; by default a half
  interval: 1  # model steps per cycle
  every: 1  # cycles per observation time; the cycles between are scored too
  first: 0  # the first cycle with simulated observations
  std: 1.0
  assumed_std: null  # what the method is told, if that differs
  mean_over: null  # observe running means over this odd number of cells along each axis
  function: null  # an elementwise function of the observed variables, by _target_
  likelihood: null  # laplace, student_t, truncated_normal (at the observed variables' bounds), or one by _target_
  period: null  # for observations that are angles, such as 360
  bias: null  # plant one: a constant, or [a,b] for a + b times the value
  anchors: null  # every k-th observation has no bias, planted or estimated
  outliers: 0.0  # the share of simulated observations with a gross error
  outlier_size: 10.0  # in standard deviations
  check: null  # reject what is this many standard deviations from the forecast
  file: null  # real observations, in the place of a simulated truth
  read: {}  # options of read_observations: +obs.read.day_first=true
  qc: {}  # options of quality_control: +obs.qc.withhold=0.1
  start: null  # the time of the first cycle
  step: null  # the length of a cycle in the file's terms, such as 0.05 or 6h
  sites: null  # the variable that each column or station observes, counted from 0
  variables: null  # the names of the model's fields, in order
  location_scale: 1.0  # from the file's locations to the geometry's
initial:
  source: ${torchda.if_truth_file:model,${torchda.if_file:model,truth}}  # of the prior: the truth plus noise, or the climate
  mean: null  # or, with obs.file, its mean
  std: 1.0  # error of the prior's mean, and spread of the prior
  spin_up: 400  # cycles that carry the truth to the attractor
  sample: null  # for a costly model: draw truths and members from this many states of long runs that all seeds share
  sample_every: 10  # cycles between those states

dtype: float64
device: cpu
threads: null  # null: one thread for small problems, torch's own count for large ones
distributed: null  # under torchrun, split one LETKF among its processes; true insists, and false leaves them idle
max_memory: null  # in GB, above which a run is refused; null: what the machine or the job has
kernels: auto  # auto, numba or torch
progress: true
figures: true
plot_members: 0  # also draw the members of this many variables
animation: false  # also write the maps of a two-dimensional grid as a GIF

save_states: null  # in results.nc; null: unless they are very large
checkpoint_seconds: 60  # null: only when interrupted
resume: null  # a run folder to continue

methods: [3dvar, ekf, enkf, letkf]  # for `torchda compare`; each may carry settings: 'letkf ensemble=10'

train:  # for `torchda train`
  settings: []  # numbers of this config to train, such as inflation or model.forcing
  loss: mse  # mse, rmse, crps, energy, likelihood, which needs no truth, or your module.function
  steps: 200
  optimizer: adam  # or muon
  learning_rate: 0.05
  batch_size: 8
  chunk: 20  # cycles per update
  checkpoint: false  # run each cycle again in the backward pass, so that memory hardly grows with the chunk
  trajectories: 8  # simulated afresh for each epoch
  cycles: 1000  # their length
  gaps: 0.0  # the largest share of observations to drop at random
  blend: false  # with truth.file: train on random sums of two windows' anomalies, against overfitting
  ensembles: []  # sizes to draw from for each batch
  regressions: 0  # above 0, alternate: assimilate a chunk, then take this many regression steps
trainer:  # arguments of Lightning's Trainer; add others with +trainer.name=value
  accelerator: ${torchda.accelerator:${device}}
  devices: 1
  strategy: auto
  max_epochs: -1
  gradient_clip_val: 1.0
  log_every_n_steps: 10
  num_sanity_val_steps: 0
  enable_model_summary: false

expected: null  # a named experiment's published score
chosen: null  # filled in by radius=auto: the settings that it chose

hydra:
  job:
    name: run
    chdir: false
  output_subdir: null
  run:
    dir: ${torchda.first:${resume},outputs/${now:%Y-%m-%d_%H-%M-%S_%f}}
  sweep:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}
    subdir: ${hydra.job.num}_${torchda.folder_name:${hydra.job.override_dirname}}
  help:
    app_name: torchda run
    header: |
      Run a twin experiment: simulate a truth, observe it, assimilate and score.

        torchda run method=letkf ensemble=40
        torchda run experiment=standard_letkf
        torchda run -m inflation=1.01,1.02,1.04
    template: |
      ${hydra.help.header}
      == Groups (group=option) ==
      $APP_CONFIG_GROUPS
      == Settings (key=value) ==
      $CONFIG
      --cfg job --resolve prints the values in force; --hydra-help lists Hydra's own flags.
