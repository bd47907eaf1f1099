# @package _global_
# DART's Lorenz-96 with a tracer: 40 winds, 40 tracers and 40 sources.
defaults:
  - override /integrator: none  # the model is a map over one step

model:
  _target_: torchda.TracerLorenz96
  sites: 40
  forcing: 8.0
  dt: ${dt}
  speed: 5.0
  decay: 0.25
  sink: 0.1
  source: 5.0
  known_source: true  # false: the filter estimates the sources too
truth:
  forcing: null
  speed: null
  decay: null
  sink: null
dt: 0.05
repeats: ${torchda.if_truth_file:null,${torchda.if_file:1,2}}
