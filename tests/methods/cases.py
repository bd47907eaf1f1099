"""Every method, as the contract suite builds it. A new method is added here."""

from collections.abc import Callable
from dataclasses import dataclass

import torchda as da
from tests.support import spd

SIZE = 6


@dataclass
class Case:
    build: Callable  # (system, knob) -> method; the knob is a positive setting near one.
    tolerance: float = 1e-9  # Looser only where an iteration stops at a tolerance.
    differentiable: bool = True
    correlated: bool = True  # Whether it takes correlated observation errors.
    model_noise: bool = False


def background(knob):
    return knob * da.Dense(0.3 * spd(SIZE))


def all_inflations(knob):
    return [knob, da.Additive(da.Diagonal(std=0.1)), da.SpatialInflation(std=0.3), da.RTPP(0.2), da.RTPS(0.3)]


CASES = {
    "free": Case(lambda system, knob: da.FreeRun(system), model_noise=True),
    "etkf": Case(lambda system, knob: da.ETKF(system, inflation=knob, rotate=True), model_noise=True),
    "etkf-adaptive": Case(lambda system, knob: da.ETKF(system, inflation=da.AdaptiveInflation(initial=knob))),
    "enkf_n": Case(lambda system, knob: da.EnKFN(system, inflation=knob)),
    "letkf": Case(lambda system, knob: da.LETKF(system, radius=1.3 * knob, inflation=knob)),
    "letkf-inflated": Case(lambda system, knob: da.LETKF(system, radius=1.3, inflation=all_inflations(knob))),
    "enkf": Case(lambda system, knob: da.EnKF(system, inflation=knob)),
    "enkf-local": Case(lambda system, knob: da.EnKF(system, radius=1.3 * knob)),
    "denkf": Case(lambda system, knob: da.DEnKF(system, radius=1.3 * knob, taper="gaussian")),
    "ensrf": Case(lambda system, knob: da.EnSRF(system, inflation=knob)),
    "eakf": Case(lambda system, knob: da.EAKF(system, radius=1.3 * knob, rotate=True), correlated=False),
}
