# @package _global_
# Reduced-rank extended Kalman filter.
method:
  _target_: torchda.SEEK
  inflation: ${inflation}
  rank: "${torchda.if_lorenz96:36,null}"

inflation: 1.06
