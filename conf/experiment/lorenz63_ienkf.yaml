# @package _global_
# The IEnKF on Lorenz-63, observed every 25 steps (Sakov et al. 2012).
defaults:
  - override /method: ienkf
  - override /model: lorenz63

ensemble: 10
inflation: 1.02
rotate: true
obs:
  interval: 25
  std: 1.4142135623730951  # variance 2

cycles: 1000
burn_in: 100
repeats: 8
initial:
  std: 1.4142135623730951  # variance 2

expected:
  listed: 0.31
  rerun: 0.307  # DAPPER 1.8.1, one seed
