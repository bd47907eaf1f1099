# @package _global_
# Regularised particle filter, for a few variables such as model=lorenz63.
method:
  _target_: torchda.ParticleFilter
  resampling: systematic
  threshold: 0.2
  bandwidth: 0.9

ensemble: 800
max_size: 10
