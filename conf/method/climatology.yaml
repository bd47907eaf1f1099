# @package _global_
# The climatological mean and covariance, whatever is observed.
method:
  _target_: torchda.Climatology
  background: estimated  # from the settings under `background`
  mean: estimated

background:
  scale: 1.0
