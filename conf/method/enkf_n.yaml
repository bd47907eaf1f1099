# @package _global_
# Finite-size ensemble Kalman filter, which estimates its own inflation.
method:
  _target_: torchda.EnKFN
  _partial_: true
  inflation: ${inflation}
  rotate: ${rotate}

ensemble: 40
inflation: null
rotate: true
