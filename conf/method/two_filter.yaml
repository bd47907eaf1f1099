# @package _global_
# Two-filter smoother, extended if the model is nonlinear.
method:
  _target_: torchda.TwoFilterSmoother
  inflation: ${inflation}

inflation: 1.06
max_size: 5000
