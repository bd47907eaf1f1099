# @package _global_
defaults:
  - override /integrator: none  # the model is a map over one step

model:
  _target_: torchda.KuramotoSivashinsky
  size: 128
  length: 100.53096491487338  # 32 pi
  dt: ${dt}
  viscosity: 1.0
truth:
  length: null
  viscosity: null
dt: 0.5
repeats: ${torchda.if_truth_file:null,${torchda.if_file:1,4}}
obs:
  interval: 2
radius: "${torchda.if_takes:radius,25}"
