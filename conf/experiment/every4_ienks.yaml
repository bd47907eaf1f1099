# @package _global_
# The IEnKS with finite-size inflation, observed every 4 steps (Bocquet and Sakov 2013).
defaults:
  - override /method: ienks
  - override /model: lorenz96

ensemble: 20
inflation:
  _target_: torchda.FiniteSize
  confidence: 2.0  # as in the run that DAPPER lists
obs:
  interval: 4

cycles: 1000
burn_in: 100
repeats: 8
initial:
  std: 0.03162277660168379  # variance 0.001

expected:
  listed: 0.31
  rerun: 0.293  # DAPPER 1.8.1, one seed
