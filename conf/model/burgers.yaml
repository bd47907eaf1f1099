# @package _global_
# A front that starts in the left third of the line and crosses half of it in 1,000 cycles.
model:
  _target_: torchda.Burgers
  size: 101
  viscosity: 0.01
  length: 1.0
  periodic: false
  left: 1.0
  right: 0.0
truth:
  viscosity: null
  left: null
  right: null
dt: 0.001
obs:
  std: 0.1
initial:
  std: 0.1
  spin_up: 0  # the front would leave the line
radius: "${torchda.if_takes:radius,10}"
