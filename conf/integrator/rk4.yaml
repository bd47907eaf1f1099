_target_: torchda.RK4
_partial_: true
dt: ${dt}
steps: ${obs.interval}
