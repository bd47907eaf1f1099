# @package _global_
# A linear model, on which the Kalman filter is optimal.
defaults:
  - override /integrator: none  # the model is a map over one step

model:
  _target_: torchda.Advection
  size: 40
  speed: 0.5
  diffusion: 0.05
  damping: 0.02
truth:
  speed: null
  diffusion: null
  damping: null
model_noise:
  std: 0.3
radius: "${torchda.if_takes:radius,3}"
