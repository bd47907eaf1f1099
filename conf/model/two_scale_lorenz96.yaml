# @package _global_
model:
  _target_: torchda.TwoScaleLorenz96
  slow: 36
  fast_per_slow: 10
  forcing: 10.0
  coupling: 1.0
  amplitude_ratio: 10.0
  time_ratio: 10.0
truth:
  forcing: null
  coupling: null
  amplitude_ratio: null
  time_ratio: null
dt: 0.005
cycles: ${torchda.if_truth_file:null,${torchda.if_file:null,500}}
repeats: ${torchda.if_truth_file:null,${torchda.if_file:1,2}}
obs:
  interval: 2
  std: 0.1  # below the spread of the fast variables
initial:
  std: 0.1
radius: "${torchda.if_takes:radius,1.5}"  # slow variables are one apart
