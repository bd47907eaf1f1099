# @package _global_
# Train a correction of the tendency through the filter, from noisy observations of the slow variables.
defaults:
  - override /method: letkf
  - override /model: truncated_lorenz96

ensemble: 12
inflation: null
rotate: false
dtype: float32
cycles: ${torchda.if_truth_file:null,${torchda.if_file:null,1000}}
train:
  settings: [model_noise.assumed_std]
  loss: likelihood
  steps: 1500
  learning_rate: 0.02
  batch_size: 8
  chunk: 8
  trajectories: 32
  cycles: 600
