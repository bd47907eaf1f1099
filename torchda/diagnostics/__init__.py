"""Scores, checks of a model's derivatives, its instabilities, and the impact of observations."""

from torchda.diagnostics.derivatives import AdjointTest, TangentTest, adjoint_test, tangent_test
from torchda.diagnostics.instability import Instabilities, bred_vectors, lyapunov
from torchda.diagnostics.observed import Innovations, departures, forecast_departures, innovations
from torchda.diagnostics.pilot import fit_settings
from torchda.diagnostics.scores import (
    crps,
    energy_score,
    ensemble_crps,
    gaussian_crps,
    rank_histogram,
    rmse,
    spread,
)
from torchda.diagnostics.sensitivity import adjoint_impact, ensemble_impact, ensemble_sensitivity

__all__ = [
    "AdjointTest",
    "Innovations",
    "Instabilities",
    "TangentTest",
    "adjoint_impact",
    "adjoint_test",
    "bred_vectors",
    "crps",
    "departures",
    "energy_score",
    "ensemble_crps",
    "ensemble_impact",
    "ensemble_sensitivity",
    "fit_settings",
    "forecast_departures",
    "gaussian_crps",
    "innovations",
    "lyapunov",
    "rank_histogram",
    "rmse",
    "spread",
    "tangent_test",
]
