# @package _global_
# Train the network of method=learned_ensemble, with every 4th variable observed every 0.15.
defaults:
  - override /method: learned_ensemble
  - override /model: lorenz96

method:
  weights: null
dtype: float32
dt: 0.03
obs:
  stride: 4
  interval: 5
train:
  loss: crps
  steps: 3000
  learning_rate: 0.004
  batch_size: 16
  chunk: 6
  trajectories: 256
  cycles: 120
  ensembles: [5, 10, 10, 10, 10, 20]
