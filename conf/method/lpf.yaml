# @package _global_
# Local particle filter.
method:
  _target_: torchda.LocalParticleFilter
  inflation: ${inflation}
  radius: ${radius}
  taper: ${taper}
  rotate: ${rotate}

ensemble: 40
inflation: null
radius: 3
taper: gaspari_cohn
rotate: false
additive:
  std: "${torchda.times:0.15,${obs.std}}"
