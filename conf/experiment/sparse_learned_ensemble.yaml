# @package _global_
# The learned ensemble filter on the set-up of sparse_letkf_10.
defaults:
  - override /method: learned_ensemble
  - override /model: lorenz96

ensemble: 10
dt: 0.03
obs:
  stride: 4
  interval: 5

cycles: 1500
burn_in: 100
repeats: 8

expected:
  listed: 1.47  # Bach et al. 2025: about 27% below their LETKF, read off their figure
  rerun: null
  rule: beat
