"""The numbers of a case, in NumPy: a ring of three sites with two variables and two observations each."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from tests.combinations.methods import METHODS
from tests.combinations.reference import NOWHERE, Problem

SITES, SIZE, TIMES = 3, 6, 5
PARAMETER_STD, BIAS_STD = 0.8, 0.3


def parameters(case):
    """Their names, in the order in which they follow the state."""
    return {None: [], "model": ["control"], "bias": ["bias"], "both": ["control", "bias"]}[case.parameters]


def variables(case):
    """How many have a site: those of the model, and any forecast bias of each."""
    return SIZE * (1 + case.forecast_bias)


def units(case):
    """Of the variables, their biases and the parameters."""
    orders = (4 if case.dtype == "float64" else 2) * (case.scales == "units")
    own = 10.0 ** (orders * np.array([1, -1, 0, -0.5, 0.5, 0]))
    return np.append(np.tile(own, 1 + case.forecast_bias), np.ones(len(parameters(case))))


def bias_std(case):
    return BIAS_STD * units(case)[:SIZE]


def problem(case):
    """With any forecast bias b between the variables and the parameters: x' = M x - b."""
    plain = unbiased_problem(case)
    if not case.forecast_bias:
        return plain

    def widened(array, axis=-1):
        return np.insert(array, [SIZE] * SIZE, 0, axis)

    field, own, bias = np.diag(bias_std(case)), slice(SIZE), slice(SIZE, 2 * SIZE)
    M, rows = widened(widened(plain.M), 0), np.zeros((SIZE, len(plain.mean) + SIZE))
    M[own, bias], M[bias, bias], rows[:, bias] = -np.eye(SIZE), np.eye(SIZE), field
    coupled = rows.copy()
    coupled[:, own] = -field  # An error in the bias is one of the background too.
    return replace(
        plain,
        mean=widened(plain.mean),
        M=M,
        H=widened(plain.H),
        Q=widened(plain.Q),
        P=np.vstack([widened(plain.P), rows]),
        B=np.vstack([widened(plain.B), coupled]),
        additive=np.vstack([widened(plain.additive), rows]),
        sites=np.insert(plain.sites, [SIZE] * SIZE, plain.sites[own]),
    )


def unbiased_problem(case):
    case = replace(case, forecast_bias=False)
    rng, names, double = np.random.default_rng(case.seed), parameters(case), case.dtype == "float64"
    n, p, sites = SIZE + len(names), SIZE + case.unplaced, np.arange(SIZE) % SITES
    # With a real radius the sites are independent, so that localizing is exact.
    linked = sites[:, None] == sites if case.radius == "site" else np.ones((SIZE, SIZE), bool)

    def matrix():
        return np.eye(SIZE) + rng.normal(size=(SIZE, SIZE)) * linked * 0.4 / np.sqrt(linked.sum(1))

    def rows(scale, singular=False, rest=0.0):
        return block_diag(scale * matrix()[: SITES if singular else SIZE], rest * np.eye(len(names)))

    P, B = rows(1.0, case.singular == "P", PARAMETER_STD), rows(0.7, case.singular == "P", PARAMETER_STD)
    Q, additive = rows(0.6, case.singular == "Q") * case.noise, rows(0.9, rest=0.5)
    M, push, mean = (
        block_diag(0.9 * matrix(), np.eye(len(names))),
        rng.normal(size=SIZE),
        rng.normal(size=SIZE),
    )
    mean = np.append(mean, [0.5 * (name == "control") for name in names])
    if "control" in names:
        M[:SIZE, SIZE] = 0.5 * push

    # The first observation of a site reads one variable and the second both. The last may read all sites.
    network = np.vstack([np.eye(SIZE), rng.uniform(0.2, 0.5, SIZE)])[:p]
    network[SITES:SIZE, :SITES] = np.diag(rng.normal(size=SITES) * 0.5)
    H, obs_sites, predictors = np.zeros((TIMES, p, n)), np.full((TIMES, p), NOWHERE), rng.uniform(0.5, 1, 7)
    for time in range(TIMES):
        turn = time * case.moving
        H[time, :, :SIZE] = np.roll(network.reshape(p, 2, SITES), turn, -1).reshape(p, SIZE)
        obs_sites[time, :SIZE] = (sites + turn) % SITES
    if "bias" in names:
        H[..., -1] = predictors[:p]

    std, mixing = rng.uniform(0.5, 1, 7)[:p], rng.normal(size=(7, 7))[:p, :p]
    if METHODS[case.method].prior == "particles":
        std *= 3
    if case.scales == "precise":
        std *= rng.permutation(np.logspace(-8 if double else -3, 0, p))
    R = np.eye(p)
    if (
        case.errors == "correlated"
    ):  # Among the observations of a site, and of the one without a place with all.
        allowed = np.ones((p, p), bool)
        allowed[:SIZE, :SIZE] = linked
        R = R + 0.5 * np.triu(mixing * allowed, 1)
    R = R / np.linalg.norm(R, axis=0) * std
    if case.singular == "R":
        R[:, 0] = 0

    x, y = mean + rng.normal(size=len(P)) @ P, np.zeros((TIMES, p))
    for time in range(TIMES):
        y[time] = H[time] @ x + rng.normal(size=p) @ R
        x = M @ x + rng.normal(size=len(Q)) @ Q
    if case.gaps or case.errors == "NaN at gaps":
        y[rng.random(y.shape) < 0.3] = np.nan
    y[{"first time": [0], "later times": [2, 3]}.get(case.gaps, [])] = np.nan
    if case.singular == "R":  # To know one number exactly twice over would be a contradiction.
        y[np.arange(TIMES) != 1, 0] = np.nan
    if METHODS[case.method].prior == "particles":  # Each resampling leaves fewer distinct ancestors.
        y = y[:3]
    if case.scales == "vague":
        for factor in (P, B):
            factor[:, :SIZE] *= 1e3 if double else 30

    u = units(case)
    P, Q, B, additive = (factor * u for factor in (P, Q, B, additive))
    sites = np.append(sites, [NOWHERE] * len(names)).astype(int)
    return Problem(mean * u, P, M * u[:, None] / u, Q, H / u, R, y, B, additive, sites, obs_sites)


def members(case, problem, size, spurious):
    """An ensemble with exactly the prior's moments, or with `spurious` covariances between the sites."""
    rng, P = np.random.default_rng(case.seed + 1000), problem.P

    def anomalies():
        draws = rng.normal(size=(size, len(P)))
        return np.linalg.qr(draws - draws.mean(0))[0] * np.sqrt(size - 1) @ P

    if spurious:
        return problem.mean + sum(anomalies() * (problem.sites == site) for site in range(SITES))
    return problem.mean + anomalies()
