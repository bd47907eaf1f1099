defaults:
  - run
  - _self_

hydra:
  job:
    name: compare
  help:
    app_name: torchda compare
    header: |
      Score several methods on the same truths and observations.

        torchda compare methods=[3dvar,4dvar,letkf] obs.stride=2
        torchda compare "methods=[etkf,'letkf ensemble=10']"
