# @package _global_
# 4D-Var with a learned solver. Train it with experiment=learn_solver, and give the result as weights=...
method:
  _target_: torchda.Var4D
  background: estimated  # from the settings under `background`
  window: 4
  shift: null
  minimizer:
    _target_: torchda.LearnedSolver
    grid:
      _target_: torchda.Ring
      size: ${oc.select:model.size,40}
    iterations: 3

background:
  form: identity
  scale: 0.1
