# @package _global_
# Bounded normal rank histogram filter with probit regression.
method:
  _target_: torchda.BNRHF
  distribution: rank_histogram  # or normal, which is the EAKF
  inflation: ${inflation}
  radius: ${radius}
  taper: ${taper}
  rotate: ${rotate}

ensemble: 40
inflation: "${torchda.if_adapting:adaptive,${torchda.by_ensemble:${ensemble}, [10, 1.06], [20, 1.03], [40, 1.01]}}"
radius: "${torchda.by_ensemble:${ensemble}, [10, 5], [20, 9], [40, 15]}"
taper: gaspari_cohn
rotate: false
