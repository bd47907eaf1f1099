# @package _global_
# 4D-LETKF: one analysis per window.
method:
  _target_: torchda.LETKF4D
  window: 4
  shift: null
  inflation: ${inflation}
  radius: ${radius}
  taper: ${taper}
  rotate: ${rotate}

ensemble: 20
inflation: "${torchda.if_adapting:adaptive,${torchda.by_ensemble:${ensemble}, [5, 1.2], [10, 1.1], [20, 1.06], [40, 1.04]}}"
radius: "${torchda.by_ensemble:${ensemble}, [5, 5], [10, 9], [20, 12], [40, 18]}"
taper: gaspari_cohn
rotate: false
