# @package _global_
# Optimal interpolation from the climatological mean. With method.mean=null it starts from the forecast.
method:
  _target_: torchda.OptimalInterpolation
  background: estimated  # from the settings under `background`
  mean: estimated

background:
  scale: 1.0
max_size: 5000
