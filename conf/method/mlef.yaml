# @package _global_
# Maximum likelihood ensemble filter. Give it a radius for fewer than about 25 members.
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
inflation: 1.06
taper: gaspari_cohn
