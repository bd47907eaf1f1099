# @package _global_
# The Lorenz-63 observations that come with DART: give its obs_seq.final as obs.file.
defaults:
  - override /method: etkf
  - override /integrator: heun
  - override /model: lorenz63

ensemble: 20
inflation: 1.01
rotate: true
dt: 0.01
obs:
  file: ???
  interval: 6
  step: 21600  # seconds
  location_scale: 3.0  # DART's locations run from 0 to 1
burn_in: 0
repeats: 8
