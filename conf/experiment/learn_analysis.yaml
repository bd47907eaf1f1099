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
  steps: 8000
  optimizer: muon
  learning_rate: 0.004
  batch_size: 16
  chunk: 12
  trajectories: 512
  cycles: 480
  gaps: 0.3
