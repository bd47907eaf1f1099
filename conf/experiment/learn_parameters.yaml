# @package _global_
# AD-EnKF (Chen, Sanz-Alonso and Willett 2022): the forcing, Q and R from observations alone.
defaults:
  - override /method: enkf
  - override /model: lorenz96

ensemble: 100
inflation: null
model:
  forcing: 4.0
truth:
  forcing: 8.0
obs:
  assumed_std: 2.0
model_noise:
  std: 0.1
  assumed_std: 1.0
train:
  settings: [model.forcing, obs.assumed_std, model_noise.assumed_std]
  loss: likelihood
  steps: 300
  learning_rate: 0.1
  batch_size: 4
  chunk: 20
  trajectories: 4
  cycles: 1000
