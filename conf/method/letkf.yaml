# @package _global_
# Local ensemble transform Kalman filter.
method:
  _target_: torchda.LETKF
  inflation: ${inflation}
  radius: ${radius}
  taper: ${taper}
  rotate: ${rotate}

ensemble: 40
inflation: "${torchda.if_adapting:adaptive,${torchda.by_ensemble:${ensemble}, [5, 1.07], [10, 1.03], [20, 1.02], [40, 1.01]}}"
radius: "${torchda.by_ensemble:${ensemble}, [5, 5], [10, 9], [20, 15], [40, 20]}"
taper: gaspari_cohn
rotate: true
