# @package _global_
# Tries a Slurm sweep on this machine, with one process for each run. Needs the extra `sweep`.
defaults:
  - override /hydra/launcher: submitit_local

threads: 1
progress: false
