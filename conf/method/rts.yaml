# @package _global_
# Rauch-Tung-Striebel smoother, extended if the model is nonlinear.
method:
  _target_: torchda.RTSSmoother
  inflation: ${inflation}

inflation: 1.06
max_size: 5000
