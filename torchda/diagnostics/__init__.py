"""Scores of an estimate against the truth."""

from torchda.diagnostics.scores import ensemble_crps, gaussian_crps, rank_histogram, rmse, spread

__all__ = ["ensemble_crps", "gaussian_crps", "rank_histogram", "rmse", "spread"]
