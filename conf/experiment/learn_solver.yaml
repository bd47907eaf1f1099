# @package _global_
# 4DVarNet: train a recurrent solver for the 4D-Var cost.
defaults:
  - override /method: 4dvarnet
  - override /model: lorenz96

weights: null
dtype: float32
train:
  loss: rmse
  steps: 1000
  optimizer: muon
  learning_rate: 0.004
  batch_size: 32
  chunk: 12
  trajectories: 256
  cycles: 240
