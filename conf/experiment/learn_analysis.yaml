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
  optimizer: muon
  learning_rate: 0.0015
  batch_size: 16
  chunk: 16
  trajectories: 256
  cycles: 480
  gaps: 0.3
