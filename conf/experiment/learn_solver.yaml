# @package _global_
# 4DVarNet: train a recurrent solver for the 4D-Var cost.
defaults:
  - override /method: 4dvar
  - override /model: lorenz96

method:
  window: 4
  minimizer:
    _target_: torchda.LearnedSolver
    grid:
      _target_: torchda.Ring
      size: ${model.size}
    iterations: 3
background:
  form: identity
  scale: 0.1
dtype: float32
train:
  loss: rmse
  steps: 2000
  learning_rate: 0.004
  batch_size: 32
  chunk: 12
  trajectories: 256
  cycles: 240
