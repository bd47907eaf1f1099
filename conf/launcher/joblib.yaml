# @package _global_
# The runs of a sweep in parallel on this machine. Needs the extra `sweep`.
defaults:
  - override /hydra/launcher: joblib

threads: 1
progress: false
