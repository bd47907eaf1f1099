"""The reference and the table are checked too."""

import numpy as np
import pytest

import torchda as da
from tests.combinations.cases import Case
from tests.combinations.methods import METHODS
from tests.combinations.problems import problem
from tests.combinations.reference import Definition, solve


def test_the_reference_is_the_smoother_of_statsmodels():
    smoother = pytest.importorskip("statsmodels.tsa.statespace.kalman_smoother")
    given = problem(Case("RTSSmoother", gaps="some", errors="correlated", noise=True, moving=True))
    model = smoother.KalmanSmoother(k_endog=6, k_states=6)
    model.bind(given.y)
    model["design"], model["obs_cov"] = np.moveaxis(given.H, 0, -1), given.R.T @ given.R
    model["transition"], model["selection"], model["state_cov"] = given.M, np.eye(6), given.Q.T @ given.Q
    model.initialize_known(given.mean, given.P.T @ given.P)
    theirs = model.smooth()
    _, analysis, smoothed = solve(given, Definition(window=5))
    np.testing.assert_allclose(analysis[0], theirs.filtered_state.T, atol=1e-10)
    np.testing.assert_allclose(smoothed[0], theirs.smoothed_state.T, atol=1e-10)
    np.testing.assert_allclose(smoothed[1] ** 2, theirs.smoothed_state_cov.diagonal(), atol=1e-10)


def test_every_method_is_in_the_table():
    bases = {"Method", "WindowMethod", "EnsembleFilter", "Variational", "Hybrid"}
    learned = {
        "LearnedAnalysis",
        "LearnedEnsembleFilter",
        "LearnedSolver",
    }  # Their answer is what they learned.
    others = {"Climatology", "BackgroundCheck", "DistributedLETKF"}  # No analysis of their own.
    others |= {"ScoreSmoother", "EnsembleScoreFilter"}  # One has a file of its own; the other is not exact.
    others |= {"ReplaceFailed", "DigitalFilterInitialization", "IncrementalUpdate"}  # They wrap the others.
    public = {name: getattr(da, name) for name in da.__all__}
    methods = {
        name for name, kind in public.items() if isinstance(kind, type) and issubclass(kind, da.Method)
    }
    assert methods - bases - learned - others == {entry.build.__name__ for entry in METHODS.values()}
