# @package _global_
# Finite-size ensemble Kalman filter, which estimates its own inflation.
method:
  _target_: torchda.EnKFN
  inflation: ${inflation}
  rotate: ${rotate}

ensemble: 40
inflation: null
rotate: true
