# @package _global_
# Fixed-lag ensemble Kalman smoother around the LETKF.
method:
  _target_: torchda.EnKS
  lag: 5
  inflation: ${inflation}
  radius: ${radius}
  taper: ${taper}
  rotate: ${rotate}

ensemble: 20
inflation: "${torchda.if_adapting:adaptive,${torchda.by_ensemble:${ensemble}, [5, 1.07], [10, 1.03], [20, 1.02], [40, 1.015]}}"
radius: "${torchda.by_ensemble:${ensemble}, [5, 5], [10, 9], [20, 12], [40, 18]}"
taper: gaspari_cohn
rotate: false
