# @package _global_
# Ensemble transform Kalman filter. It is not localized, so it needs about 20 members or more.
method:
  _target_: torchda.ETKF
  inflation: ${inflation}
  rotate: ${rotate}

ensemble: 40
inflation: "${torchda.if_adapting:adaptive,1.02}"
rotate: true
