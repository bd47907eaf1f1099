# @package _global_
# The serial EAKF on the standard Lorenz-96 set-up of Sakov and Oke (2008).
defaults:
  - override /method: eakf
  - override /model: lorenz96

ensemble: 7
inflation: 1.07
radius: 10.9
rotate: true

cycles: 5000
burn_in: 400
repeats: 8
initial:
  std: 0.03162277660168379  # variance 0.001

expected:
  listed: 0.23  # by DAPPER, for the paper
  rerun: 0.226  # DAPPER 1.8.1, one seed
