# @package _global_
# Train the network of method=learned.
defaults:
  - override /method: learned
  - override /model: lorenz96

method:
  weights: null
dtype: float32
train:
  loss: rmse
  steps: 5000
  learning_rate: 0.004
  batch_size: 32
  chunk: 10
  trajectories: 512
  cycles: 400
  gaps: 0.3
