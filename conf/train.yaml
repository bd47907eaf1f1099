defaults:
  - run
  - _self_

seed: 1000  # apart from the seeds that runs are scored on
adapt: false  # as in a run with `weights`
cycles: ${torchda.if_truth_file:null,300}  # of the validation, with `repeats` trajectories

hydra:
  job:
    name: train
  help:
    app_name: torchda train
    header: |
      Train whatever a method holds, by backpropagation through its cycles.

        torchda train experiment=learn_parameters
        torchda train ensemble=10 train.settings=[inflation,radius]
