import numpy as np
import torch

import torchda as da
from tests.support import close, outside_data, seeded


def test_it_reproduces_dart():
    data = np.load(outside_data("models/dart_tracer.npz"))
    states = torch.from_numpy(
        np.hstack([data[key] for key in ("state_variable", "tracer_concentration", "source")])
    )
    for known in (False, True):
        close(da.Repeat(da.TracerLorenz96(known_source=known), 3)(states[:-1]), states[1:], 1e-12)


def test_a_step_against_numpy():
    model = da.TracerLorenz96(7, speed=30.0)  # Some of the tracer comes from several sites away.
    state = model.initial_state(generator=seeded())
    (x, q, s), sites = state.numpy().reshape(3, 7), np.arange(7)
    carried = np.interp(sites - 30 * x * 0.05, sites, q, period=7)
    tracer = np.maximum(0, (carried + s * 0.05) * np.exp(-0.25 * 0.05) - 0.1 * 0.05)
    close(
        model(state),
        torch.cat([da.RK4(da.Lorenz96(7), 0.05)(state[:7]), torch.from_numpy(tracer), state[14:]]),
    )
