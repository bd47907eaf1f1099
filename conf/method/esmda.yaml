# @package _global_
# Ensemble smoother with multiple data assimilation. With method.window=null it takes the whole series at once.
method:
  _target_: torchda.ESMDA
  iterations: 4
  window: 5
  filter:
    _target_: torchda.LETKF
    _partial_: true
  inflation: ${inflation}
  radius: ${radius}
  taper: ${taper}
  rotate: ${rotate}

ensemble: 20
inflation: "${torchda.if_adapting:adaptive,${torchda.by_ensemble:${ensemble}, [5, 1.2], [10, 1.1], [20, 1.06], [40, 1.04]}}"
radius: "${torchda.by_ensemble:${ensemble}, [5, 5], [10, 9], [20, 12], [40, 18]}"
taper: gaspari_cohn
rotate: false
