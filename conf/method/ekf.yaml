# @package _global_
# Extended Kalman filter.
method:
  _target_: torchda.EKF
  inflation: ${inflation}

inflation: 1.06
max_size: 5000
