# @package _global_
model:
  _target_: torchda.ShallowWater
  shape: [16, 16]
  coriolis: 5.0
  gravity: 10.0
  depth: 20.0
  forcing: 0.2
  drag: 0.05
  hyperviscosity: 5.0
truth:
  coriolis: null
  gravity: null
  depth: null
  forcing: null
  drag: null
  hyperviscosity: null
dt: 0.04
cycles: ${torchda.if_truth_file:null,${torchda.if_file:null,200}}
repeats: ${torchda.if_truth_file:null,${torchda.if_file:1,1}}
obs:
  interval: 5
  std: 0.5
initial:
  std: 0.5
radius: "${torchda.if_takes:radius,3}"
