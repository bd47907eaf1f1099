# @package _global_
# Train the spectrum of B through 3D-Var, by implicit gradients. It also serves method=4dvar.
defaults:
  - override /method: 3dvar
  - override /model: lorenz96

background:
  form: learned
  scale: 0.25
train:
  loss: rmse
  steps: 200
  learning_rate: 0.1
  batch_size: 32
  chunk: 10
  trajectories: 32
  cycles: 500
