_target_: torchda.Heun
dt: ${dt}
steps: ${obs.interval}
