# @package _global_
# 3D-Var solved in observation space.
method:
  _target_: torchda.Var3D
  background: estimated  # from the settings under `background`
  window: 1
  observation_term: null
  terms: []
  samples: null
  minimizer:
    _target_: torchda.GaussNewton
    tolerance: 0.05
    iterations: 10  # outer loops
    inner_iterations: 50
    observation_space: true

background:
  scale: "${torchda.scale_of_b:0.02}"
