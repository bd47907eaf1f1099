"""A case as a user would write it, with the public names of torchda only."""

from functools import partial

import numpy as np
import torch

import torchda as da
from tests.combinations.methods import METHODS
from tests.combinations.problems import (
    PARAMETER_STD,
    SITES,
    SIZE,
    bias_std,
    members,
    parameters,
    unbiased_problem,
)
from tests.combinations.reference import NOWHERE

FACTOR, RTPS = 1.3, 0.6


class Function(torch.nn.Module):
    """x ↦ A x + g u, by code that spoils its argument, in torch or in NumPy."""

    def __init__(self, matrix, numpy, push=None):
        super().__init__()
        self.half, self.numpy, self.push = matrix.mT / 2, numpy, push
        if push is not None:
            self.register_buffer("control", matrix.new_tensor([0.5]))

    def forward(self, x):
        convert = np.asarray if self.numpy else torch.as_tensor
        x = convert(x)
        x *= 2
        x = x @ convert(self.half)
        return x if self.push is None else x + convert(self.control) * convert(self.push)


class Slope(torch.nn.Module):
    """The tendency with which one Euler step of length `gap` is the `model`."""

    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, t, x, gap):
        return (torch.as_tensor(self.model(x.clone())) - x) / gap


class Drawing(torch.nn.Module):
    """The `model`, with noise of the covariance `rowsᵀ rows` that it draws itself."""

    def __init__(self, model, rows):
        super().__init__()
        self.model, self.rows = model, rows

    def forward(self, x):
        noise = torch.randn(*x.shape[:-1], len(self.rows), dtype=x.dtype) @ self.rows
        return torch.as_tensor(self.model(x)) + noise


class Normal(da.Likelihood):
    """Normal errors that no method can recognise as such."""

    def log_density(self, y, predicted, std):
        return super().log_density(y, predicted, std)


def is_random(case):
    drawn = METHODS[case.method].random or case.filter == "EnKF" or case.inflation == "additive"
    return drawn or (case.noise and METHODS[case.method].prior in ("ensemble", "hybrid"))


def sizes(case):
    """The numbers of members, and of independent repeats from which to tell the sampling error."""
    if METHODS[case.method].prior == "particles":
        return (2000 if METHODS[case.method].takes("marginals") else 8000), 16
    if METHODS[case.method].definition.get("spread") == "members":  # Each costs a minimisation.
        return 40, 8
    return (64, 12) if is_random(case) else (12 + SIZE * case.forecast_bias, 1)


class Setup:
    """`nudge` moves the prior, the model, the errors and the observations all at once, for a gradient.

    `enlargement` multiplies the number of members.
    """

    def __init__(self, case, problem, nudge=0.0, enlargement=1):
        self.enlargement = enlargement
        self.case, self.problem, self.entry, self.nudge = case, problem, METHODS[case.method], nudge
        self.dtype, self.names = getattr(torch, case.dtype), parameters(case)
        self.unbiased = unbiased_problem(case)

    def tensor(self, values):
        return torch.tensor(np.array(values), dtype=self.dtype)

    def covariance(self, rows, rate=0.0):
        rows = self.tensor(rows).double()
        return da.Dense((rows.mT @ rows).to(self.dtype) * (1 + rate * self.nudge))

    def dynamics(self):
        case, M = self.case, self.tensor(self.unbiased.M)
        matrix = M[:SIZE, :SIZE] * (1 + 0.2 * self.nudge)
        push = M[:SIZE, SIZE] if "control" in self.names else None
        if case.functions in ("write", "numpy dynamics"):
            return Function(matrix, "numpy" in case.functions, push)
        if push is None:
            return da.Linear(matrix)
        return da.Linear(matrix, control=self.tensor([0.5]), control_matrix=push[:, None])

    def observe(self, time):
        case, H, sites = self.case, self.tensor(self.problem.H[time, :, :SIZE]), self.problem.obs_sites[time]
        own = case.functions in ("write", "numpy observe")
        operator = Function(H, "numpy" in case.functions) if own else da.Linear(H)
        if case.term == "lognormal":
            operator = da.Pointwise(
                (lambda x: np.exp(np.asarray(x))) if case.functions == "numpy observe" else torch.exp,
                operator,
            )
        return da.Located(operator, self.tensor(np.where(sites == NOWHERE, np.nan, sites)))

    def obs_noise(self):
        R, y = self.problem.R, self.problem.y
        if self.case.errors == "correlated":
            return self.covariance(R, 0.7)
        if self.case.errors is None:
            return da.Diagonal(std=self.tensor(R.diagonal()) * (1 + 0.7 * self.nudge))
        std = (self.tensor(R.diagonal()) * (1 + 0.7 * self.nudge)).where(~self.tensor(y).isnan(), torch.nan)
        return da.Diagonal(std=da.PerCycle(std))

    def system(self):
        case, problem = self.case, self.problem
        observe = (
            da.PerCycle([self.observe(t) for t in range(len(problem.y))]) if case.moving else self.observe(0)
        )
        noise = self.covariance(problem.Q[:, :SIZE], -0.5) if case.noise else None
        # The transform is asked for and finds no bound, so it must leave every variable as it is.
        bounds = {"distant": da.Bounds(-1e12, 1e12), "transform": da.Bounds(transform="log")}.get(case.bounds)
        parts = {"bounds": bounds, "likelihood": Normal() if case.likelihood else None}
        dynamics, errors = self.dynamics(), self.obs_noise()
        if case.timed:
            times = torch.arange(1, len(problem.y) + 2).square()
            dynamics = da.Euler(da.Forced(Slope(dynamics), times.diff()), dt=99, times=times)
        if case.noise_form == "drawn":
            rows = self.tensor(problem.Q[:, :SIZE]) * (1 - 0.5 * self.nudge)
            dynamics, noise = da.Stochastic(Drawing(dynamics, rows)), None
        elif case.noise_form == "function":
            noise = partial(lambda covariance, x: covariance, noise)
        if case.distribution:
            parts["likelihood"] = da.TorchLikelihood(torch.distributions.Normal, scale=errors.std)
            errors = None
        system = da.System(dynamics, observe, errors, noise, da.Ring(SITES, variables=2), **parts)
        if not (self.names or case.forecast_bias):
            return system
        return da.AugmentedSystem(
            system,
            std=dict.fromkeys(self.names, PARAMETER_STD),
            bias=self.tensor(problem.H[0, :, -1:]) if "bias" in self.names else None,
            forecast_bias=da.Diagonal(std=self.tensor(bias_std(case))) if case.forecast_bias else None,
        )

    def localization(self):
        """A radius and a taper. Each option undoes a radius four times too wide, or else must change nothing."""
        case, radius = self.case, {None: None, "all": 1e12, "site": 0.45}[self.case.radius]
        kinds = ["first"] * SITES + ["second"] * (len(self.problem.R) - SITES)
        stretch, taper = {
            None: (1, None),
            "function": (4, da.Tapering(lambda z: da.gaspari_cohn(4 * z), reach=0.5)),
            "by_variable": (4, da.Tapering(by_variable={0: 0.25, 1: 0.25}, kinds=[0] * len(kinds))),
            "by_kind": (4, da.Tapering(by_kind={"first": 0.25, "second": 0.25}, kinds=kinds)),
            "nearest": (1, da.Tapering(nearest=30)),
        }[case.taper]
        return {"radius": radius and stretch * radius, "taper": taper}

    def inflation(self):
        return {
            "factor": lambda: FACTOR,
            "additive": lambda: da.Additive(self.covariance(self.problem.additive)),
            "gain": lambda: da.GainInflation(self.covariance(self.problem.additive)),
            "rtps": lambda: da.RTPS(RTPS),
            "rtpp": lambda: da.RTPP(1.0),
            "adaptive": lambda: da.AdaptiveInflation(std=0.0, initial=FACTOR),
            "spatial": lambda: da.SpatialInflation(std=0.0, initial=FACTOR),
            "finite_size": da.FiniteSize,
        }[self.case.inflation]()

    def method(self):
        method = self.inner_method()
        if self.case.initialization == "digital":  # Its cutoff lets every wave pass.
            return da.DigitalFilterInitialization(method, 2, cutoff=2)
        return da.IncrementalUpdate(method) if self.case.initialization else method

    def inner_method(self):
        case, entry, system = self.case, self.entry, self.system()
        options = {
            "filter": case.filter and getattr(da, case.filter),
            "window": case.window if entry.takes("window") else None,
            "lag": case.window - 1 if entry.takes("lag") else None,
            "shift": (case.shift or case.window) if entry.takes("shift") else None,
            **self.localization(),
            "inflation": case.inflation and self.inflation(),
            "rotate": case.rotate or None,
            "observation_term": {"huber": da.HuberTerm(1e12), "lognormal": da.LognormalTerm()}.get(case.term),
            "minimizer": case.minimizer and da.GaussNewton(observation_space=case.minimizer == "PSAS"),
            "weight": case.weight if entry.takes("weight") else None,
            "samples": 64 if case.samples else None,
        }
        options = {name: value for name, value in options.items() if value is not None} | entry.fixed
        if entry.prior not in ("state", "hybrid"):
            return entry.build(system, **options)
        B = self.covariance(self.unbiased.B[:, :SIZE], 0.4)
        return entry.build(
            system, system.covariance(B) if isinstance(system, da.AugmentedSystem) else B, **options
        )

    def prior(self):
        case, problem, stretch = self.case, self.problem, 1 + 0.3 * self.nudge
        if self.entry.prior == "state":
            return self.tensor(problem.mean) * stretch
        if self.entry.prior == "gaussian":
            return da.Gaussian(self.tensor(problem.mean) * stretch, self.covariance(problem.P, 0.6))
        # Where all of the method is localized, it must also remove covariances that should not be there.
        spurious = case.radius == "site" and not (case.parameters or case.unplaced or case.filter == "ETKF")
        size, repeats = sizes(case)
        size *= self.enlargement
        if self.entry.prior == "particles":
            draws = np.random.default_rng(case.seed + 1000).normal(size=(repeats, size, len(problem.P)))
            return da.Ensemble(self.tensor(problem.mean + draws @ problem.P))
        ensemble = self.tensor(members(case, problem, size, spurious)) * stretch
        return da.Ensemble(ensemble.expand(repeats, -1, -1).clone() if repeats > 1 else ensemble)

    def run(self, method):
        given = self.tensor(self.problem.y)
        y = given.nan_to_num() + 0.5 * self.nudge
        y = (y.exp() if self.case.term == "lognormal" else y).where(~given.isnan(), torch.nan)
        return method(self.prior(), y, generator=torch.Generator().manual_seed(self.case.seed))
