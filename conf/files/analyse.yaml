defaults:
  - _self_
  - override hydra/job_logging: none

members: null  # the background: a netCDF file, a list, or a pattern such as forecast/*.nc
output: null  # the folder for the analysis files and summary.json; null: the run's folder
overwrite: false  # replace earlier output; inputs are never replaced
overflow: error  # or clip, for values beyond a variable's packing or valid range

variables: null  # null: those of B, the model's prognostic ones, or all real-valued ones that differ between members
names:  # of coordinates and dimensions, where the files do not mark them
  latitude: null
  longitude: null
  x: null
  y: null
  level: null
  member: null
  time: null
time: null  # for files of several times: a date such as 2005-08-28T12:00, or a number
standard_names: null  # {variable:CF name,...}, where the files give none
mask: null  # the value that marks land, or NAME or FILE:NAME of a variable that is 0 there; or {variable:mask,...}
bounds: null  # {variable:[lowest,highest],...}, with null for an open end; they replace the model's own
periodic: null  # x, [x,y], or {x:PERIOD}; global longitudes wrap by themselves
surface: null  # the level of variables that have none; null: the one nearest to the ground or sea surface
log_levels: false  # interpolate and localize in the logarithm of the level

obs:
  file: null
  std: null  # for rows that give none: a number, or {name:number,...}
  error_table: null  # or their errors by platform and level, from a file such as WRFDA's obserr.txt
  max_height_difference: 100.0  # reject a station this many metres above or below the model's ground
  variables: null  # {observed:model,...}, where the names differ
  check: 5.0  # reject O-B beyond this many of its expected standard deviations; null keeps all
  read: {}  # options of read_observations: +obs.read.name=value
  window: null  # [first,last] time to use; this and the rest are as in quality_control
  thin: null
  average: null
  representativeness: null
  withhold: null
single:  # in the place of obs.file, one made-up observation, which shows what the method spreads
  variable: null  # of the state, or a standard name such as air_temperature
  latitude: null  # or y; null: the grid's centre
  longitude: null  # or x
  level: null  # of the model's coordinate, or such as 850hPa or 1500m; null: the surface
  innovation: 1.0
  std: 1.0
seed: 0  # picks the withheld observations

method: letkf  # letkf, 3dvar or hybrid
radius: null  # Gaspari-Cohn half-width, in km or in the units of x and y
vertical_radius: null  # in the units of the levels, or such as 200hPa or 2km
inflation: null  # a factor on the background anomalies
rtps: null
weight: null  # the ensemble's share in the hybrid; null: a half

background: null  # B for 3dvar and hybrid: a file that `torchda estimate` wrote
static:  # or B from numbers, each for all variables or as {name:number,...}
  std: null
  length: null
  vertical_length: null  # one number; null: levels are independent
scale: null  # a factor on B
iterations: 500
tolerance: null  # of the minimisation; in background errors; null: 0.05, or 1.5e-8 for up to 10,000 values

device: cpu
figures: true  # maps of the increments, and profiles of O-B and O-A
progress: true

hydra:
  job:
    name: analyse
    chdir: false
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}
    subdir: ${hydra.job.num}_${torchda.folder_name:${hydra.job.override_dirname}}
  help:
    app_name: torchda analyse
    header: |
      Make one analysis of a model's netCDF files, and write it as copies of them.

        torchda analyse 'members=forecast/*.nc' obs.file=obs.csv radius=500 output=analysis
        torchda analyse members=forecast.nc obs.file=obs.csv method=3dvar background=B.pt
    template: |
      ${hydra.help.header}
      == Settings (key=value) ==
      $CONFIG
      --cfg job --resolve prints the values in force; --hydra-help lists Hydra's own flags.
