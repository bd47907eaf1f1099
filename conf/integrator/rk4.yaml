_target_: torchda.RK4
dt: ${dt}
steps: ${obs.interval}
