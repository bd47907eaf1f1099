_target_: torchda.Heun
_partial_: true
dt: ${dt}
steps: ${obs.interval}
