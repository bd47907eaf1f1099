# @package _global_
# A travelling front seen through an operator that jumps (after Zupanski, Navon and Zupanski 2008).
defaults:
  - override /method: mlef_derivative_free
  - override /model: burgers

methods: [mlef_derivative_free, mlef, etkf]  # for `torchda compare`
ensemble: 4
inflation: 1.05
radius: null
rotate: null
obs:
  interval: 20
  std: 0.08
  function:
    _target_: torchda.Jump
    power: 2
    threshold: 0.5
initial:
  source: model  # fronts at random positions
cycles: 40
burn_in: 5
repeats: 32
