defaults:
  - _self_
  - override hydra/job_logging: none

analysis: null  # the analysis, or for the lower boundary the first guess
time: null  # picks one of several times in it, as in 2005-08-28T12:00
output: null  # the new wrfbdy file, or without wrfbdy the new analysis; null: in the run's folder
overwrite: false  # replace earlier output; inputs are never replaced

wrfbdy: null  # the lateral boundaries to update
record: 0  # the record of wrfbdy that starts at the time of the analysis, counted from 0
analysis_output: null  # with wrfbdy: the new analysis, with its lower boundary and no snow on water

wrfinput: null  # a file of the same time, from which to take the lower boundary
update_lsm: false  # take the snow, the canopy's water and the soil from it too
iswater: null  # the land use category of water; null: the attribute ISWATER

hydra:
  job:
    name: boundary
    chdir: false
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}
    subdir: ${hydra.job.num}_${torchda.folder_name:${hydra.job.override_dirname}}
  help:
    app_name: torchda boundary
    header: |
      Update WRF's lateral or lower boundaries for the next forecast, and write them as copies.

        torchda boundary analysis=analysis.nc wrfbdy=wrfbdy_d01 output=new.nc
        torchda boundary analysis=first_guess.nc wrfinput=wrfinput_d01 output=new.nc
    template: |
      ${hydra.help.header}
      == Settings (key=value) ==
      $CONFIG
      --cfg job --resolve prints the values in force; --hydra-help lists Hydra's own flags.
