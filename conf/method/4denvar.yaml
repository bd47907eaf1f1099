# @package _global_
# 4DEnVar: the ensemble trajectories replace the tangent model.
method:
  _target_: torchda.EnVar4D
  background: estimated  # from the settings under `background`
  weight: 0.95  # the ensemble's share
  window: 4
  shift: null
  rerun: true  # run the model from the analysis at the window's start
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
inflation: "${torchda.if_adapting:adaptive,${torchda.by_ensemble:${ensemble}, [5, 1.2], [10, 1.1], [20, 1.06], [40, 1.04]}}"
radius: "${torchda.by_ensemble:${ensemble}, [5, 5], [10, 9], [20, 12], [40, 18]}"
taper: gaspari_cohn
rotate: false
background:
  scale: "${torchda.scale_of_b:0.01}"
