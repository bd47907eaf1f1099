# @package _global_
model:
  _target_: torchda.Lorenz96
  size: 40
  forcing: 8.0
truth:
  forcing: null
dt: 0.05
