# @package _global_
# An ensemble filter with learned corrections, with weights for experiment=sparse_learned_ensemble.
method:
  _target_: torchda.LearnedEnsembleFilter
  weights: shipped  # null for an untrained network
  channels: 48
  blocks: 3
  inflation: ${inflation}

ensemble: 10
