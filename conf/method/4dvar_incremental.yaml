# @package _global_
# Incremental 4D-Var.
method:
  _target_: torchda.IncrementalVar4D
  background: estimated  # from the settings under `background`
  window: 8
  shift: null
  lengthen: null
  checkpoint: false
  samples: null
  inner_dynamics: null
  observation_term: null
  terms: []
  minimizer:
    _target_: torchda.GaussNewton
    tolerance: 0.05
    iterations: 10  # outer loops
    inner_iterations: 50

background:
  scale: "${torchda.scale_of_b:0.01}"
