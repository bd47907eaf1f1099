# @package _global_
# 4D-Var with a sliding window of 1 interval, observed every 4 steps (Bocquet and Sakov 2013).
defaults:
  - override /method: 4dvar
  - override /model: lorenz96

method:
  window: 2
  shift: 1
background:
  form: identity  # the listed score is that of B = scale * I; see docs/scoreboard.md
  scale: 0.2
obs:
  interval: 4

cycles: 1000
burn_in: 100
repeats: 8
initial:
  std: 0.03162277660168379  # variance 0.001

expected:
  listed: 0.46
  rerun: null
