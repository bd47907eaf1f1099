# @package _global_
# 3D-Var with a B fitted without the truth, scored at every model step, against the thesis's tables.
defaults:
  - override /method: 3dvar
  - override /model: lorenz96

background:
  scale: auto
  nmc: 3
  radius: 5
obs:
  std: 0.5
  stride: 1
  every: 1

cycles: 1000
burn_in: 200
repeats: 8

expected:
  listed: 1.6891
  rerun: null
  rule: beat
