_target_: torchda.Euler
dt: ${dt}
steps: ${obs.interval}
