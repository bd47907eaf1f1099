# @package _global_
# The rank histogram filter on DART's tracer test. DART itself scores 1.76 for the wind and 0.184 for the tracer, on one
# seed, with adaptive inflation in the place of our radius.
defaults:
  - override /method: bnrhf
  - override /model: tracer

ensemble: 80
inflation: 1.02
radius: 8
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
