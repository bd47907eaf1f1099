# @package _global_
# An ensemble of perturbed variational analyses with a hybrid covariance.
method:
  _target_: torchda.EDA
  background: estimated  # from the settings under `background`
  weight: 0.8  # the ensemble's share
  window: 1
  shift: null
  control_forecast: true
  inflation: ${inflation}
  radius: ${radius}
  taper: ${taper}
  observation_term: null
  terms: []
  minimizer:
    _target_: torchda.LBFGS
    tolerance: 0.01
    iterations: 200

ensemble: 20
inflation: "${torchda.if_adapting:adaptive,1.04}"
radius: 6
taper: gaspari_cohn
background:
  scale: "${torchda.scale_of_b:0.01}"
