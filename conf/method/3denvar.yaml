# @package _global_
# 3DEnVar: a hybrid 3D-Var whose perturbations come from the LETKF.
method:
  _target_: torchda.HybridVar3D
  background: estimated  # from the settings under `background`
  weight: 0.95  # the ensemble's share
  window: 1
  shift: null
  filter: null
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
inflation: "${torchda.if_adapting:adaptive,${torchda.by_ensemble:${ensemble}, [5, 1.07], [10, 1.03], [20, 1.02], [40, 1.015]}}"
radius: "${torchda.by_ensemble:${ensemble}, [5, 5], [10, 9], [20, 12], [40, 18]}"
taper: gaspari_cohn
rotate: false
background:
  scale: "${torchda.scale_of_b:0.01}"
