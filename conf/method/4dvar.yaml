# @package _global_
# Strong-constraint 4D-Var.
method:
  _target_: torchda.Var4D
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
