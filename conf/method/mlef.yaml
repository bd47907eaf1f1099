# @package _global_
# Maximum likelihood ensemble filter. It needs a radius for fewer than about 25 members, and has one on Lorenz-96.
method:
  _target_: torchda.MLEF
  inflation: ${inflation}
  radius: ${radius}
  taper: ${taper}
  derivative_free: false
  observation_term: null
  iterations: 10
  minimizer:
    _target_: torchda.LBFGS
    tolerance: 0.01
    iterations: 200

ensemble: 40
inflation: "${torchda.if_adapting:[1.04,adaptive],1.06}"
radius: "${torchda.mlef_radius:${torchda.by_ensemble:${ensemble}, [5, 4], [10, 8], [20, 10]}}"
taper: gaspari_cohn
