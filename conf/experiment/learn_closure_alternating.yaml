# @package _global_
# Train the same correction by turns of assimilation and regression (Brajard et al. 2021).
defaults:
  - override /method: letkf
  - override /model: truncated_lorenz96

ensemble: 12
inflation: null
rotate: false
dtype: float32
cycles: ${torchda.if_truth_file:null,${torchda.if_file:null,1000}}
train:
  loss: likelihood
  steps: 3000
  learning_rate: 0.01
  batch_size: 16
  chunk: 100
  trajectories: 32
  cycles: 600
  regressions: 50
