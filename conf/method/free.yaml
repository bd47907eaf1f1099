# @package _global_
# An ensemble that ignores the observations: the baseline.
method:
  _target_: torchda.FreeRun

ensemble: 40
