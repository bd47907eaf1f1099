# @package _global_
# ETKF-3DVar: a hybrid 3D-Var whose perturbations come from a global ETKF with adaptive factors.
method:
  _target_: torchda.HybridVar3D
  background: estimated  # from the settings under `background`
  weight: 0.6  # the ensemble's share
  window: 1
  shift: null
  filter:
    _target_: torchda.AdaptiveETKF
    _partial_: true
  control_forecast: true
  inflation: ${inflation}
  radius: ${radius}
  taper: ${taper}
  rotate: ${rotate}
  observation_term: null
  terms: []
  minimizer:
    _target_: torchda.LBFGS
    tolerance: 0.01
    iterations: 200

ensemble: 20
inflation: null
radius: 6
taper: gaspari_cohn
rotate: false
background:
  scale: "${torchda.scale_of_b:0.01}"
