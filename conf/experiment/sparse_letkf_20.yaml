# @package _global_
# The tuned LETKF with every 4th variable observed every 0.15 (Bach et al. 2025).
defaults:
  - override /method: letkf
  - override /model: lorenz96

ensemble: 20
inflation: 1.03
radius: 3.7
rotate: false
dt: 0.03
obs:
  stride: 4
  interval: 5

cycles: 1500
burn_in: 100
repeats: 8

expected:
  listed: 1.58
  rerun: null
