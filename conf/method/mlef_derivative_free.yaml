# @package _global_
# The MLEF by differences, for an observation operator that jumps or has no gradient.
defaults:
  - mlef
  - _self_

method:
  derivative_free: true
