_target_: torchda.Euler
_partial_: true
dt: ${dt}
steps: ${obs.interval}
