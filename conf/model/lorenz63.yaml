# @package _global_
model:
  _target_: torchda.Lorenz63
  sigma: 10.0
  rho: 28.0
  beta: 2.6666666666666665
truth:
  sigma: null
  rho: null
  beta: null
dt: 0.01
obs:
  interval: 5
radius: null  # three variables with no distance between them
