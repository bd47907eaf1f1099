defaults:
  - run
  - _self_

seed: 1000  # apart from the seeds that runs are scored on; the winner is confirmed on the next
adapt: false  # the search starts from numbers
cycles: ${torchda.if_truth_file:null,500}
repeats: ${torchda.if_truth_file:null,4}

tune:
  mode: grid  # or gradient, from the config's values and with the settings under `train`
  objective: rmse  # rmse, crps, or likelihood, which needs no truth
  settings: null  # searched around their values; null for inflation and radius
  points: 10  # for each of those
  grid: {}  # or give the values: +tune.grid.method.weight=[0.2,0.5,0.8]
  confirm: 8  # repeats

train:
  steps: 150
  learning_rate: 0.1
  batch_size: 8
  chunk: 40

hydra:
  job:
    name: tune
  help:
    app_name: torchda tune
    header: |
      Find a method's best settings, and confirm them on fresh seeds.

        torchda tune method=letkf ensemble=10
        torchda tune method=3denvar tune.settings=[method.weight,radius]
        torchda tune ensemble=10 tune.mode=gradient tune.objective=likelihood
