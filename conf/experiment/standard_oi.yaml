# @package _global_
# Optimal interpolation on the standard Lorenz-96 set-up of Sakov and Oke (2008).
defaults:
  - override /method: oi
  - override /model: lorenz96

cycles: 5000
burn_in: 400
repeats: 8
initial:
  std: 0.03162277660168379  # variance 0.001

expected:
  listed: 0.95
  rerun: 0.945  # DAPPER 1.8.1, one seed
