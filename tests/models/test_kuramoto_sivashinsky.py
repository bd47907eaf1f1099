import math

import numpy as np
import pytest
import torch
from scipy.fftpack import diff
from scipy.integrate import solve_ivp

import torchda as da
from tests.support import close, seeded
from torchda.models.kuramoto_sivashinsky import KuramotoSivashinsky


@pytest.mark.parametrize("size", [32, 33])
def test_steps_converge_to_an_independent_solution_at_fourth_order(size):
    x = 2 * np.pi * np.arange(size) / size
    start = np.cos(x) * (1 + np.sin(x))

    def rate(_, u):
        return -diff(u * u / 2, 1, 30) - diff(u, 2, 30) - 0.9 * diff(u, 4, 30)

    exact = torch.from_numpy(solve_ivp(rate, (0, 1), start, "DOP853", rtol=1e-12, atol=1e-12).y[:, -1])
    ends = [da.Repeat(KuramotoSivashinsky(size, 30, 1 / n, 0.9), n)(torch.tensor(start)) for n in (8, 16, 32)]
    close(ends[-1], exact, 1e-6)
    assert math.log2((ends[0] - ends[1]).norm() / (ends[1] - ends[2]).norm()) == pytest.approx(4, abs=0.5)


def test_the_shortest_wave_is_damped():
    wave = 1e-3 * (-1) ** torch.arange(128, dtype=torch.float64)
    close(KuramotoSivashinsky()(wave), 0, 1e-14)


def test_a_long_run_stays_active_and_keeps_its_mean():
    model = KuramotoSivashinsky()
    u = da.Repeat(model, 1000)(model.initial_state((4,), generator=seeded()))
    assert 1 < u.std() < 1.6
    close(u.mean(-1), 0)
