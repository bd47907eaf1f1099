# @package _global_
# Train the learned ensemble filter on Kuramoto-Sivashinsky, with every 8th point observed (Bach et al. 2025).
defaults:
  - override /method: learned_ensemble
  - override /model: kuramoto_sivashinsky

method:
  weights: null
  radius: 14.0
  channels: 32
radius: null  # the method has its own
dtype: float32
dt: 0.25
repeats: ${torchda.if_truth_file:null,${torchda.if_file:1,8}}
obs:
  stride: 8
  interval: 4
train:
  loss: crps
  steps: 300
  optimizer: muon
  learning_rate: 0.004
  batch_size: 8
  chunk: 6
  trajectories: 32
  cycles: 240
