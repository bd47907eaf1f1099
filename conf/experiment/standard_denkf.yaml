# @package _global_
# The DEnKF on the standard Lorenz-96 set-up of Sakov and Oke (2008).
defaults:
  - override /method: denkf
  - override /model: lorenz96

ensemble: 40
inflation: 1.01
radius: null
rotate: false

cycles: 5000
burn_in: 400
repeats: 8
initial:
  std: 0.03162277660168379  # variance 0.001

expected:
  listed: 0.18  # by DAPPER, for the paper
  rerun: 0.186  # DAPPER 1.8.1, one seed
