# @package _global_
# Gain-form ETKF with a modulated ensemble, for observations that have no single place.
method:
  _target_: torchda.GETKF
  inflation: ${inflation}
  radius: ${radius}
  taper: ${taper}
  rotate: ${rotate}
  share: 0.99  # of the taper's trace, that its modes keep

ensemble: 10
inflation: "${torchda.if_adapting:adaptive,${torchda.by_ensemble:${ensemble}, [5, 1.07], [10, 1.03], [20, 1.02], [40, 1.01]}}"
radius: "${torchda.by_ensemble:${ensemble}, [5, 5], [10, 9], [20, 15], [40, 20]}"
taper: gaspari_cohn
rotate: true
