_target_: lightning.pytorch.loggers.CSVLogger
_partial_: true
name: ""
version: csv
