# @package _global_
# 3D-Var on the standard Lorenz-96 set-up of Sakov and Oke (2008).
defaults:
  - override /method: 3dvar
  - override /model: lorenz96

background:
  scale: 0.02

cycles: 5000
burn_in: 400
repeats: 8
initial:
  std: 0.03162277660168379  # variance 0.001

expected:
  listed: 0.41
  rerun: 0.415  # DAPPER 1.8.1, one seed
