# @package _global_
# 3D-Var. A window above 1 makes it FGAT.
method:
  _target_: torchda.Var3D
  background: estimated  # from the settings under `background`
  window: 1
  observation_term: null
  terms: []
  samples: null
  minimizer:
    _target_: torchda.LBFGS
    tolerance: 0.01
    iterations: 200

background:
  scale: "${torchda.scale_of_b:0.02}"
