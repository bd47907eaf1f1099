# @package _global_
# Unscented Kalman filter.
method:
  _target_: torchda.UKF
  inflation: ${inflation}
  alpha: 0.3
  beta: 2.0
  kappa: 0.0

inflation: 1.02
max_size: 5000
