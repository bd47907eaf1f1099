# @package _global_
# Iterative ensemble Kalman filter: the smoother with a lag of one.
method:
  _target_: torchda.IEnKS
  lag: 1
  shift: 1
  iterations: 10
  tolerance: 0.01
  inflation: ${inflation}
  rotate: ${rotate}

ensemble: 30
inflation: "${torchda.if_adapting:finite_size,1.03}"
rotate: false
