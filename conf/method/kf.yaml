# @package _global_
# Kalman filter, for a linear model such as model=advection.
method:
  _target_: torchda.KalmanFilter
  inflation: ${inflation}

max_size: 5000
