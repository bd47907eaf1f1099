# @package _global_
# The IEnKF, observed every 12 steps (Sakov et al. 2012).
defaults:
  - override /method: ienkf
  - override /model: lorenz96

method:
  iterations: 25
ensemble: 25
inflation: 1.2
rotate: true
obs:
  interval: 12

cycles: 1000
burn_in: 100
repeats: 8
initial:
  std: 0.03162277660168379  # variance 0.001

expected:
  listed: 0.46
  rerun: 0.475  # DAPPER 1.8.1, one seed
