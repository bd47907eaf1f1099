_target_: lightning.pytorch.loggers.TensorBoardLogger
_partial_: true
name: ""
version: ""
default_hp_metric: false
max_queue: 10000
