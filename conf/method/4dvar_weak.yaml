# @package _global_
# Weak-constraint 4D-Var. Set model_noise.assumed_std to the model error per cycle.
method:
  _target_: torchda.WeakVar4D
  background: estimated  # from the settings under `background`
  window: 8
  shift: null
  lengthen: null
  checkpoint: false
  samples: null
  observation_term: null
  terms: []
  minimizer:
    _target_: torchda.LBFGS
    tolerance: 0.01
    iterations: 200

background:
  scale: "${torchda.scale_of_b:0.01}"
model_noise:
  assumed_std: "${torchda.first:${model_noise.std},0.02}"
