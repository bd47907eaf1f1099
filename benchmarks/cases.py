"""The work that torchda and DAPPER are timed on: Lorenz-96, all variables observed with error std 1."""

from dataclasses import dataclass

INITIAL_VARIANCE = 0.001


@dataclass(frozen=True)
class Case:
    method: str
    members: int
    inflation: float
    size: int = 40
    experiments: int = 1
    cycles: int = 1000
    diagnostics: bool = False
    radius: float = 7.3
    rotate: bool = False


CASES = {
    "letkf": Case("letkf", 40, 1.02),
    "letkf-diagnostics": Case("letkf", 40, 1.02, diagnostics=True),
    "letkf-64": Case("letkf", 20, 1.02, experiments=64, cycles=100),
    "letkf-4000": Case("letkf", 20, 1.02, size=4000, cycles=30),
    "etkf": Case("etkf", 40, 1.02),
    "enkf": Case("enkf", 40, 1.06),
    "ensrf": Case("ensrf", 28, 1.02),
    "ekf": Case("ekf", 0, 1.059),
    "ienks": Case("ienks", 20, 1.02, cycles=300),
    "headline": Case("letkf", 40, 1.01, diagnostics=True, radius=20.0, rotate=True),
}
