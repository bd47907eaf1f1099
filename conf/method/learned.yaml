# @package _global_
# A network from forecast and innovation to increment, with weights for the standard Lorenz-96 set-up.
method:
  _target_: torchda.LearnedAnalysis
  weights: shipped  # null for an untrained network
  channels: 32
  blocks: 3
  reach: 6
  memory: 16
