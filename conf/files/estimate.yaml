defaults:
  - _self_
  - override hydra/job_logging: none

members: null  # an ensemble: a netCDF file, a list, or a pattern such as forecast/*.nc
long: null  # or, for the NMC method, long forecasts
short: null  # and short ones that are valid at the same times, in the same order
output: null  # the file for B; null: B.pt in the run's folder
overwrite: false  # replace earlier output; inputs are never replaced

variables: null  # null: the model's prognostic ones, or all real-valued ones that differ between files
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
periodic: null  # x, [x,y], or {x:PERIOD}; global longitudes wrap by themselves
surface: null  # the level of variables that have none; null: the one nearest to the ground or sea surface
log_levels: false  # measure vertical distances in the logarithm of the level

form: null  # balanced, separable, diagonal, low_rank or dense; null: balanced for WRF, else separable
length: null  # separable: the horizontal length, a number or {name:number,...}; null fits it
local_std: false  # separable: a std for each cell, not for each level
rank: null  # low_rank
radius: null  # dense: the taper's Gaspari-Cohn half-width, in km or in the units of x and y
vertical_radius: null

hydra:
  job:
    name: estimate
    chdir: false
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}
    subdir: ${hydra.job.num}_${torchda.folder_name:${hydra.job.override_dirname}}
  help:
    app_name: torchda estimate
    header: |
      Estimate the background covariance B from a model's netCDF files, for `torchda analyse background=...`.

        torchda estimate 'members=forecast/*.nc' output=B.pt
        torchda estimate 'long=24h/*.nc' 'short=12h/*.nc' output=B.pt
    template: |
      ${hydra.help.header}
      == Settings (key=value) ==
      $CONFIG
      --cfg job --resolve prints the values in force; --hydra-help lists Hydra's own flags.
