# @package _global_
# The perturbed-observation EnKF on the standard Lorenz-96 set-up of Sakov and Oke (2008).
defaults:
  - override /method: enkf
  - override /model: lorenz96

ensemble: 40
inflation: 1.06
radius: null
rotate: false

cycles: 5000
burn_in: 400
repeats: 8
initial:
  std: 0.03162277660168379  # variance 0.001

expected:
  listed: 0.22  # by DAPPER, for the paper
  rerun: 0.224  # DAPPER 1.8.1, one seed
