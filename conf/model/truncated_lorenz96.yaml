# @package _global_
# The slow variables of a two-scale truth, forecast without the fast ones, plus a correction that can be trained.
model:
  _target_: torchda.Corrected
  physics:
    _target_: torchda.Lorenz96
    size: 36
    forcing: 10.0
  reach: 2
  channels: 24  # 0 for a linear correction
truth:
  _target_: torchda.TwoScaleLorenz96
  substeps: 10
dt: 0.05
cycles: ${torchda.if_truth_file:null,${torchda.if_file:null,400}}
model_noise:
  assumed_std: 0.1
obs:
  std: 0.3
initial:
  std: 0.3
  spin_up: 100
radius: "${torchda.if_takes:radius,5}"
