"""The one place that chooses between the algorithms for a job, and all the sizes at which a choice changes.

Every job has a `reference` algorithm, which is written for clarity. A caller says which faster ones apply to its
input, and a function here picks among those by their cost. `algorithms` reports the choices, and overrides them.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from types import ModuleType
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from torchda.runtime.devices import is_on_host, read_values
from torchda.runtime.kernel_loader import load_if_usable
from torchda.settings import check_choice

T = TypeVar("T")

# Each job's algorithms besides its reference, in the order of preference.
FAST_ALGORITHMS = {
    "cycle": ("kernel",),
    "model": ("kernel", "custom_backward"),
    "tangent": ("analytic",),
    "gaps": ("dropped",),
    "letkf": ("tiles",),
    "tile_solver": ("kernel", "series", "tridiagonal"),
    "ensemble_transform": ("kernel", "polar", "eigenvalues"),
    "ensemble_gain": ("kernel", "normal_equations"),
    "log_likelihood": ("kernel", "normal_equations"),
    "tapered_gain": ("custom_backward", "sparse"),
    "modulated_gain": ("observation_space",),
    "moment_matching": ("observation_space",),
    "serial_update": ("kernel",),
    "rotation": ("kernel",),
    "moments": ("kernel",),
    "kalman_update": ("kernel",),
    "gauss_newton": ("kernel",),
    "variational_cost": ("batched",),
    "preconditioner": ("observation_space",),
    "background_check": ("screened",),
    "taper_weights": ("table",),
    "taper_product": ("matrix",),
    "taper_root": ("approximate", "convolution"),
}

# Forming S Sᵀ loses this factor of accuracy in its small eigenvalues. Past it, S itself is decomposed.
GRAM_LIMIT = {torch.float64: 1e4, torch.float32: 1e2}

# The sizes at which the cheapest algorithm changes.
KERNEL_MEMBERS = 128  # Past this, one eigendecomposition is cheaper than the kernels' loops.
KERNEL_VALUES = 2**15  # Of one experiment's ensemble, for the kernels that multiply small matrices.
KERNEL_PRODUCTS = 2**18  # Past so many multiplications in one matrix product, torch's blocked routines win.
CYCLE_VALUES = 2**18  # Of a belief. Past this, Python's overhead no longer matters.
MOMENT_VALUES = 2**22  # Of all the ensembles that are summarised at once.
GAP_OBSERVATIONS = 128  # Fewer cost less to carry along than to find the neighbours of again.
EXPERIMENT_GAP_OBSERVATIONS = 1024  # From here it pays to analyse each experiment with its own observations.
DENSE_TAPER_WEIGHTS = 2**15  # Up to here, leaving out a taper's zeros costs more than it saves.
MODULATED_MEMBERS = 64  # Up to here the ensemble's space is cheap, however few the observations.
PRECONDITIONED_VARIABLES = 512  # On smaller states an iteration is all overhead.
EXACT_VARIANCES = 256  # Products with B. Past this, a background check spends them on doubtful values only.
TAPER_MATRIX_SITES = 128  # Up to here a matrix product is faster than many short FFTs.

# The only sizes at which a result changes. All concern the root of a taper, whose exact form becomes too costly.
EXACT_ROOT_SITES = 1024  # Past so many scattered sites, the root is interpolated from nodes among them.
COARSE_ROOT_NODES = 4096  # Where it would need more nodes, it is a process convolution.
COARSE_ROOT_LEVELS = 512  # Up to here, the levels of `Layered` sites have a taper of their own.
EXACT_ROOT_GRID = 4096  # Past so many sites of a grid, a wide taper keeps only its long waves,
LONG_WAVES = 512  # if there are at most so many along each axis.
# A bounded grid is embedded in a periodic one, which may hold the larger of these. A wider taper is clipped to fit.
EMBEDDING_POINTS = 2**22
EMBEDDING_POINTS_PER_SITE = 16


@dataclass
class _Selection:
    """What a `with algorithms(...)` block asks for, and what has been chosen within it."""

    default: str
    requested: dict[str, str]
    report: dict[str, set[str]] = field(default_factory=dict)


_selections: contextvars.ContextVar[tuple[_Selection, ...]] = contextvars.ContextVar("algorithms", default=())


@contextlib.contextmanager
def algorithms(default: str = "auto", **requested: str) -> Iterator[dict[str, set[str]]]:
    """Report which algorithms are chosen within a `with` block, or choose them yourself.

    `with algorithms("reference"):` runs the textbook form of everything, to check a result against.
    `with algorithms(tile_solver="series") as chosen:` asks for one algorithm, whatever the problem's size. If that
    cannot take the input, as no kernel can on a GPU, the automatic choice stands. The manual's page on the
    architecture lists the jobs.

    Args:
        default: For the jobs that are not named: `auto`, which leaves them as they are outside, or `reference`.
        requested: An algorithm's name, or `auto`, for each of these jobs.

    Yields:
        A dictionary that fills with the names of the algorithms chosen, by job.
    """
    check_choice("default", default, ("auto", "reference"))
    for job, name in requested.items():
        check_choice(
            job,
            name,
            (
                "auto",
                "reference",
                *FAST_ALGORITHMS[check_choice("a keyword of algorithms", job, FAST_ALGORITHMS)],
            ),
        )
    selection = _Selection(default, requested)
    token = _selections.set((selection, *_selections.get()))
    try:
        yield selection.report
    finally:
        _selections.reset(token)


def _choose(job: str, **options: tuple[bool, bool]) -> str:
    """The algorithm that `_select` picks among the `options`, which is also reported."""
    selections = _get_selections()
    choice = _select(_read_request(selections, job) if selections else "auto", options)
    if selections:
        _report(selections, job, choice)
    return choice


def _select(request: str, options: dict[str, tuple[bool, bool]]) -> str:
    """The requested algorithm if it applies; or else the first that applies and pays; or else the reference.

    Each option says whether an algorithm gives the right result for the input, and whether it is then the cheaper.
    """
    if request in options and options[request][0]:
        return request
    if request != "reference":
        for name, (applies, pays) in options.items():
            if applies and pays:
                return name
    return "reference"


def _get_selections() -> tuple[_Selection, ...]:
    """Those of the blocks that the caller is in, from the innermost outwards."""
    return () if torch.compiler.is_compiling() else _selections.get()


def get_request(job: str) -> str:
    """The algorithm that the caller has asked for by `algorithms`, or `auto`."""
    return _read_request(_get_selections(), job)


def _read_request(selections: tuple[_Selection, ...], job: str) -> str:
    for selection in selections:
        if job in selection.requested or selection.default != "auto":
            return selection.requested.get(job, selection.default)
    return "auto"


def report(job: str, name: str) -> None:
    """Record that an algorithm runs, where no function here has the last word on it."""
    _report(_get_selections(), job, name)


def _report(selections: tuple[_Selection, ...], job: str, name: str) -> None:
    for selection in selections:
        selection.report.setdefault(job, set()).add(name)


def choose_kernel(
    job: str, *tensors: Tensor, applies: bool = True, differentiable: bool = False
) -> ModuleType | None:
    """The compiled kernels if they are to do a `job` on these tensors, and None if torch is.

    Only a `differentiable` kernel takes tensors that need gradients. A kernel hands ill-conditioned input back to
    torch, and both are then reported.
    """
    selections = _get_selections()
    request = _read_request(selections, job) if selections else "auto"
    if job == "cycle" and request == "auto":
        # A fused cycle does the other jobs itself, and would ignore what is asked of them.
        applies = applies and not any(selection.requested for selection in selections)
    compiled = (
        load_if_usable(*tensors, differentiable=differentiable)
        if applies and request in ("auto", "kernel")
        else None
    )
    if compiled is not None and request == "auto" and not _kernel_pays(job, tensors[0]):
        compiled = None
    if selections and (
        compiled is not None or len(FAST_ALGORITHMS[job]) == 1
    ):  # Otherwise another choice follows.
        _report(selections, job, "reference" if compiled is None else "kernel")
    return compiled


def _kernel_pays(job: str, x: Tensor) -> bool:
    """Whether a job's kernel beats torch on its first argument `x`, which is `(..., rows, columns)`."""
    if job in ("model", "tile_solver", "serial_update"):
        return True
    rows, columns = x.shape[-2:]
    match job:
        case "cycle":
            return rows <= KERNEL_MEMBERS and x.numel() <= CYCLE_VALUES
        case "ensemble_transform":
            return rows <= KERNEL_MEMBERS
        case "moments":
            return rows * columns <= 8 * KERNEL_VALUES and x.numel() <= MOMENT_VALUES
        case "kalman_update":
            return rows * rows * columns <= KERNEL_PRODUCTS
        case "gauss_newton":
            return rows * rows * (rows + columns) <= KERNEL_PRODUCTS
    return rows <= KERNEL_MEMBERS and rows * columns <= KERNEL_VALUES


def takes_fast_path(job: str, applies: bool = True) -> bool:
    """Whether a job whose fast algorithm pays at every size runs it: if it `applies`, and no other is asked for.

    Where a job has several, this concerns the last.
    """
    return _choose(job, **{FAST_ALGORITHMS[job][-1]: (applies, True)}) != "reference"


def is_well_conditioned(S: Tensor) -> bool:
    """Whether `S Sᵀ` is known to be safe to form. On an accelerator, nothing is known without waiting."""
    norms = torch.linalg.vector_norm(S.detach(), dim=(-2, -1)) if is_on_host(S) else None
    return norms is not None and bool(read_values(norms).max() < GRAM_LIMIT[S.dtype] ** 0.5)


def choose_transform(S: Tensor) -> str:
    """For the ensemble transform of observed anomalies `(..., N, p)`. The reference is their SVD."""
    members, count = S.shape[-2:]
    eigenvalues = (is_well_conditioned(S), 2 * count >= members)
    return _choose("ensemble_transform", polar=(True, not is_on_host(S)), eigenvalues=eigenvalues)


def choose_least_squares(job: str, S: Tensor) -> str:
    """For a job that solves with `I + S Sᵀ`. The reference is a QR factorisation, which is right for any `S`."""
    return _choose(job, normal_equations=(is_well_conditioned(S), True))


def choose_tile_solver(terms: float, variables: int, members: int, count: int, eager: bool) -> str:
    """For the local analyses of tiles with `count` observations, and `variables` at each site.

    The caller reports what runs, since the reduction hands ill-conditioned tiles to the reference.

    Args:
        terms: Of the Chebyshev series that they need. Infinite if no series converges, or if that is not known.
        eager: Whether no compiler or transform is at work, as the tridiagonal reduction needs.
    """
    # Without the kernels, a reduction's elementwise steps take about twice as long beside a series.
    series = (terms < np.inf, not eager or not reduction_pays(terms / 2, variables, members, count))
    return _select(get_request("tile_solver"), {"series": series, "tridiagonal": (eager, True)})


def reduction_pays(terms: float, variables: int, members: int, count: int) -> bool:
    """Whether one tridiagonal reduction costs less than a series of so many `terms` for each of a site's variables."""
    series = terms * variables * (4 * count + 10)
    return series > members * (count + 5 * members) + variables * (20 * members + 600)


def choose_gaps(present: Tensor, applies: bool, by_experiment: bool = False) -> str:
    """Whether observations that are not `present` `(..., p)` are `dropped`. The reference gives them no weight.

    They are the columns that all experiments lack, or with `by_experiment` those that each lacks.
    """
    count = present.shape[-1]
    applies = applies and is_on_host(present)
    pays = applies and count >= (EXPERIMENT_GAP_OBSERVATIONS if by_experiment else GAP_OBSERVATIONS)
    if pays:
        seen = read_values(present).reshape(-1, count) != 0
        pays = seen.mean() <= 1 / 3 if by_experiment else seen.any(0).mean() <= 0.7
    return _choose("gaps", dropped=(applies, pays))


def choose_tapered_gain(count: int, variables: int, has_custom_backward: bool) -> str:
    """For the localized gain of `count` observations. The reference forms the tapers as matrices."""
    small = count * (count + variables) <= DENSE_TAPER_WEIGHTS
    return _choose("tapered_gain", custom_backward=(has_custom_backward, small), sparse=(True, not small))


def choose_modulated_gain(rows: int, count: int) -> str:
    """For the GETKF's gain. The reference solves in the space of the modulated ensemble's `rows`."""
    return _choose("modulated_gain", observation_space=(True, rows > max(count, MODULATED_MEMBERS)))


def choose_local_fit(members: int, neighbours: int) -> str:
    """For the local analyses that match a likelihood's moments. The reference is the LETKF's, of cost `members`³."""
    return _choose("moment_matching", observation_space=(True, members > max(2 * neighbours, KERNEL_MEMBERS)))


def choose_preconditioner(variables: int, applies: bool) -> str:
    """Whether a cost provides its minimiser with a preconditioner, which that takes once it expects to gain by it."""
    return _choose("preconditioner", observation_space=(applies, variables >= PRECONDITIONED_VARIABLES))


def choose_background_check(products: int) -> str:
    """Whether to estimate H B Hᵀ first, where its exact diagonal takes so many `products` with B's root."""
    return _choose("background_check", screened=(True, products > EXACT_VARIANCES))


def choose_taper_weights(weights: int, offsets: int) -> str:
    """Whether so many `weights` between a grid's nodes are looked up in a table of all its `offsets`."""
    return _choose("taper_weights", table=(True, weights >= 2 * offsets))


def choose_taper_product(sites: int) -> str:
    """Whether a hybrid applies its taper's root as a `matrix`. The reference applies it as an operator."""
    return _choose("taper_product", matrix=(True, sites <= TAPER_MATRIX_SITES))


def choose_taper_root(sites: int, on_grid: bool = False) -> str:
    """Whether a taper's root or modes are `approximate`. `on_grid` is for a root that an FFT applies exactly."""
    return _choose(
        "taper_root", approximate=(True, sites > (EXACT_ROOT_GRID if on_grid else EXACT_ROOT_SITES))
    )


def choose_scattered_root(
    sites: int, interpolate: Callable[[], T | None], can_convolve: bool
) -> tuple[str, T | None]:
    """For the root of a taper on scattered sites: the algorithm, and the interpolated root if that is the choice.

    Args:
        sites: Their number.
        interpolate: Builds the `approximate` root, or gives None if there is none. It is costly, so it is called only
            if its result would be used.
        can_convolve: Whether the taper has a kernel for the `convolution`.
    """
    request, large = get_request("taper_root"), sites > EXACT_ROOT_SITES
    settled = request == "reference" or (request == "convolution" and can_convolve)
    root = interpolate() if not settled and (large or request == "approximate") else None
    return _choose(
        "taper_root", approximate=(root is not None, large), convolution=(can_convolve, large)
    ), root


# An accelerator runs ahead of the host, unless the host waits for a value to choose by. So a run there assumes that
# its local analyses stay as well conditioned as the first, checks that once at its end, and starts again if not.


class _Assumptions:
    """For one run: whether its first check held, and each later check as a boolean that is not yet read."""

    def __init__(self) -> None:
        self.first_held: bool | None = None
        self.unread: list[Tensor] = []


_assumptions: contextvars.ContextVar[_Assumptions | None] = contextvars.ContextVar(
    "assumptions", default=None
)


def run_ahead(run: Callable[[], T], rewind: Callable[[], None]) -> T:
    """`run()`, within which `assume` does not wait. If an assumption fails, `rewind()` and run again with waiting."""
    assumptions = _Assumptions()
    token = _assumptions.set(assumptions)
    try:
        result = run()
    finally:
        _assumptions.reset(token)
    if not assumptions.unread or torch.stack(assumptions.unread).all():
        return result
    del result
    rewind()
    return run()


def assume(holds: Tensor) -> bool:
    """Whether code may go on as though the boolean `holds` were true. Within `run_ahead` only the first is read."""
    assumptions = None if torch.compiler.is_compiling() else _assumptions.get()
    if assumptions is None:
        return bool(holds)
    if assumptions.first_held is None:
        assumptions.first_held = bool(holds)
    elif assumptions.first_held:
        assumptions.unread.append(holds)
    return assumptions.first_held
