# @package _global_
# Square-root Kalman filter, extended if the model is nonlinear.
method:
  _target_: torchda.SquareRootKalmanFilter
  inflation: ${inflation}

inflation: 1.06
max_size: 5000
