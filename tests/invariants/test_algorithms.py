"""Each algorithm that can be chosen gives the reference's result, on both sides of every size threshold."""

import contextlib

import pytest
import torch

import torchda as da
from tests.support import NAN, close, lorenz96, normal, seeded, twin
from torchda.runtime import dispatch

SYSTEM = lorenz96(24, observe=da.Subsample([*range(24), 3]))
B = da.Spectral(SYSTEM.geometry, std=1.0, length=2.0)


def differences(x):
    return x.roll(1, -1)[..., SYSTEM.observe.indices] - x[..., SYSTEM.observe.indices]


# For each job, a method that has it to do.
METHODS = {
    "cycle": lambda: da.LETKF(SYSTEM, radius=2.0, inflation=1.02),
    "model": lambda: da.Var4D(SYSTEM, B, window=3, minimizer=da.LBFGS(tolerance=1e-10)),
    "tangent": lambda: da.EKF(SYSTEM),
    "gaps": lambda: da.LETKF(SYSTEM, radius=2.0),
    "letkf": lambda: da.LETKF(
        lorenz96(24, observe=SYSTEM.observe, geometry=da.Ring(12, variables=2)), radius=2.0
    ),
    "tile_solver": lambda: da.LETKF(SYSTEM, radius=2.0),
    "ensemble_transform": lambda: da.ETKF(SYSTEM),
    "ensemble_gain": lambda: da.EnKF(SYSTEM),
    "log_likelihood": lambda: da.ETKF(SYSTEM),
    "tapered_gain": lambda: da.EnKF(SYSTEM, radius=da.Positive(2.0)),
    "modulated_gain": lambda: da.GETKF(SYSTEM, radius=4.0),
    "moment_matching": lambda: da.LETKF(
        lorenz96(24, observe=SYSTEM.observe, likelihood=da.StudentT(4)), radius=torch.tensor([1.0, 2.0])
    ),
    "serial_update": lambda: da.EAKF(SYSTEM, radius=2.0),
    "rotation": lambda: da.ETKF(SYSTEM, rotate=True),
    "moments": lambda: da.FreeRun(SYSTEM),
    "kalman_update": lambda: da.EKF(SYSTEM),
    "gauss_newton": lambda: da.IEnKS(SYSTEM, iterations=2, tolerance=0),
    "variational_cost": lambda: da.Var4D(SYSTEM, B, window=2, shift=1, minimizer=da.LBFGS(tolerance=1e-10)),
    "preconditioner": lambda: da.Var3D(SYSTEM, 100 * B, minimizer=da.LBFGS(tolerance=1e-10)),
    "background_check": lambda: da.BackgroundCheck(
        da.OptimalInterpolation(lorenz96(24, observe=differences), B), 3.0
    ),
    "taper_weights": lambda: da.LETKF(SYSTEM, radius=2.0),
    "taper_product": lambda: da.HybridVar3D(SYSTEM, B, radius=2.0, minimizer=da.LBFGS(tolerance=1e-10)),
}
THRESHOLDS = {
    "KERNEL_MEMBERS": ["cycle", "ensemble_transform", "ensemble_gain", "rotation"],
    "KERNEL_VALUES": ["ensemble_gain", "log_likelihood", "rotation", "moments"],
    "KERNEL_PRODUCTS": ["kalman_update", "gauss_newton"],
    "CYCLE_VALUES": ["cycle"],
    "MOMENT_VALUES": ["moments"],
    "GAP_OBSERVATIONS": ["gaps", "ensemble_gain", "serial_update"],
    "EXPERIMENT_GAP_OBSERVATIONS": ["gaps"],
    "DENSE_TAPER_WEIGHTS": ["tapered_gain"],
    "MODULATED_MEMBERS": ["modulated_gain"],
    "PRECONDITIONED_VARIABLES": ["preconditioner"],
    "EXACT_VARIANCES": ["background_check"],
    "TAPER_MATRIX_SITES": ["taper_product"],
}
# These change the result, by the errors that `benchmarks/taper_roots.py` measures.
TAPER_ROOT_SIZES = [
    "EXACT_ROOT_SITES",
    "COARSE_ROOT_NODES",
    "COARSE_ROOT_LEVELS",
    "EXACT_ROOT_GRID",
    "LONG_WAVES",
    "EMBEDDING_POINTS",
    "EMBEDDING_POINTS_PER_SITE",
]
_, Y, MEMBERS = twin(SYSTEM, 3, 6, (2,))
Y[:, 1, 6:] = Y[0, 1, 1] = NAN


def analyse(job):
    method = METHODS[job]()
    gaussian = da.Gaussian(MEMBERS.mean(-2), da.Diagonal(std=1.0))
    result = method(
        da.Ensemble(MEMBERS) if method.belief_type is da.Ensemble else gaussian, Y, generator=seeded()
    )
    found = result.analysis.mean, result.analysis.std, result.log_likelihood
    return torch.cat([part.detach().flatten() for part in found if part is not None])


def test_every_job_and_threshold_is_tested():
    assert set(dispatch.FAST_ALGORITHMS) == {*METHODS, "taper_root"}
    sizes = {name for name, value in vars(dispatch).items() if name.isupper() and isinstance(value, int)}
    assert sizes == {*THRESHOLDS, *TAPER_ROOT_SIZES}


@pytest.mark.parametrize(
    ("job", "name"), [(job, name) for job in METHODS for name in dispatch.FAST_ALGORITHMS[job]]
)
def test_an_algorithm_can_be_asked_for_and_equals_the_reference(job, name):
    with da.kernels() as path:
        if name == "kernel" and path == "torch":
            pytest.skip("the kernels are switched off")
    with da.algorithms(**{job: "reference"}) as chosen:
        expected = analyse(job)
    assert chosen[job] == {"reference"}
    with da.algorithms(**{job: name}) as chosen:
        close(analyse(job), expected, 1e-7 if "Var" in type(METHODS[job]()).__name__ else 1e-9)
    assert name in chosen[job]


@pytest.mark.parametrize(
    ("threshold", "job"), [(name, job) for name, jobs in THRESHOLDS.items() for job in jobs]
)
def test_both_sides_of_a_threshold_agree(threshold, job, monkeypatch):
    results = []
    for size in (0, 10**9):
        monkeypatch.setattr(dispatch, threshold, size)
        results.append(analyse(job))
    close(*results, 1e-7 if "Var" in type(METHODS[job]()).__name__ else 1e-9)


@pytest.mark.parametrize(
    "geometry", [da.Points(10 * normal(300, 2).sigmoid()), da.Grid((60, 60), periodic=True)]
)
def test_a_large_tapers_root_is_near_the_exact_one(geometry):
    system = da.System(da.Identity(), da.Subsample([7]), da.Diagonal(std=1.0), geometry=geometry)
    method, members = (
        da.HybridVar3D(system, None, radius=geometry.size**0.5 / 5),
        normal(2, 1).expand(2, geometry.size),
    )
    found = {}
    for name in ("reference", "approximate"):
        with da.algorithms(taper_root=name):
            found[name] = method.analyse(da.Ensemble(members), members.mean(0)[:1] + 1).mean - members.mean(0)
    assert 0 < (found["approximate"] - found["reference"]).abs().max() < 0.03 * found["reference"].max()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("taper", "nodes", "asked", "expected", "cause"),
    [
        ("gaspari_cohn", 4096, "auto", "approximate", None),
        ("gaspari_cohn", 4096, "convolution", "convolution", None),
        ("gaspari_cohn", 10, "reference", "reference", None),
        ("gaspari_cohn", 10, "auto", "convolution", "from 10 of them.*widen the radius"),
        ("gaspari_cohn", 10, "approximate", "convolution", "widen the radius"),
        ("boxcar", 4096, "auto", "convolution", "boxcar is not positive definite"),
        (da.Tapering(lambda z: (-4 * z**2).exp(), reach=3.0), 4096, "convolution", "approximate", None),
    ],
)
def test_a_convolution_is_reported_and_warns_unless_asked_for(
    taper, nodes, asked, expected, cause, monkeypatch
):
    monkeypatch.setattr(dispatch, "EXACT_ROOT_SITES", 20)
    monkeypatch.setattr(dispatch, "COARSE_ROOT_NODES", nodes)
    geometry = da.Points(10 * normal(60, 2).sigmoid())
    system = da.System(da.Identity(), da.Subsample([7]), da.Diagonal(std=1.0), geometry=geometry)
    method = da.HybridVar3D(system, None, radius=2.0, taper=taper)
    warns = pytest.warns(da.SetupWarning, match=cause) if cause else contextlib.nullcontext()
    with da.algorithms(taper_root=asked) as chosen, warns:
        method.analyse(da.Ensemble(normal(3, 60)), normal(1))
    assert chosen["taper_root"] == {expected}


@pytest.mark.parametrize(
    ("kind", "options", "expected"),
    [
        (da.Var4D, {}, "reference"),
        (da.Var4D, {"checkpoint": True}, "batched"),
        (da.Var4D, {"minimizer": da.GaussNewton(iterations=1)}, "batched"),
        (da.Var3D, {}, "batched"),
    ],
)
@pytest.mark.filterwarnings("ignore::torchda.ConvergenceWarning")
def test_the_variational_cost_that_runs_is_reported(kind, options, expected):
    method = kind(SYSTEM, B, window=2, **{"minimizer": da.LBFGS(iterations=2)} | options)
    with da.algorithms("reference") as chosen:
        method(MEMBERS[0, 0], Y[0, :2])
    assert chosen["variational_cost"] == {expected}


@pytest.mark.parametrize(
    ("std", "expected"),
    [([1.0], {"tridiagonal"}), ([1e-6], {"reference"}), ([1.0, 1e-6], {"tridiagonal", "reference"})],
)
def test_tiles_that_the_reduction_hands_on_are_reported(std, expected):
    errors = da.Diagonal(std=torch.tensor(std).double()[:, None])
    system = da.System(da.Identity(), da.Identity(), errors, geometry=da.Ring(24))
    with da.algorithms(tile_solver="tridiagonal") as chosen:
        da.LETKF(system, radius=2.0).analyse(da.Ensemble(normal(6, 24)), normal(24))
    assert chosen["tile_solver"] == expected


def test_a_block_within_another_keeps_its_requests_and_both_get_the_report():
    with da.algorithms("reference") as outer, da.algorithms(letkf="tiles", tile_solver="auto") as inner:
        analyse("tile_solver")
    assert inner == outer and inner["letkf"] == {"tiles"} and inner["model"] == {"reference"}
    assert "reference" not in inner["tile_solver"]


@pytest.mark.parametrize(
    "request_", [{"default": "fast"}, {"solver": "series"}, {"tile_solver": "eigenvalues"}]
)
def test_an_unknown_name_is_refused(request_):
    with pytest.raises(da.InputError, match="choose from"), da.algorithms(**request_):
        pass
