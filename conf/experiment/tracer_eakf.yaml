# @package _global_
# The EAKF on the data of tracer_bnrhf. Unlike DART's, it is told of the truncated errors and is kept within the bounds.
defaults:
  - override /method: eakf
  - override /model: tracer

ensemble: 80
inflation: 1.02
radius: 10
rotate: false

cycles: 500
burn_in: 100
repeats: 4
obs:
  network: stations
  count: 40  # of winds, and of tracers
  interval: 3
  std: 3.1622776601683795  # variance 10
  likelihood: truncated_normal
initial:
  std: 0.01
