"""Scores of an estimate against the truth, and checks of a model's derivatives."""

from torchda.diagnostics.derivatives import AdjointTest, TangentTest, adjoint_test, tangent_test
from torchda.diagnostics.scores import ensemble_crps, gaussian_crps, rank_histogram, rmse, spread

__all__ = [
    "AdjointTest",
    "TangentTest",
    "adjoint_test",
    "ensemble_crps",
    "gaussian_crps",
    "rank_histogram",
    "rmse",
    "spread",
    "tangent_test",
]
