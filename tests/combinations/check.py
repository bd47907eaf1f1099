"""Run one case, and hold its result against the reference."""

import re
import warnings
from dataclasses import replace

import numpy as np
import torch

import torchda as da
from tests.combinations import problems
from tests.combinations.build import FACTOR, RTPS, Setup, is_random, sizes
from tests.combinations.methods import METHODS, refusals
from tests.combinations.reference import Definition, solve

# An error may be this share of the answer's own std, plus this share of the variable's unit. The second is a few
# square roots of the precision: that is all that a covariance matrix or a minimiser's cost resolves.
TOLERANCE = {"float64": (1e-5, 1e-7), "float32": (1e-2, 1e-3)}
QUADRATURE = 1e-4  # The further share that is allowed where a likelihood is integrated numerically.
# A standard error comes from the answer's std and the number of draws, never from a method's own scatter. Weighted
# particles count as this fraction of their number.
EFFECTIVE_FRACTION = 1 / 64
# The arguments under which a user's function is given: to `System`, to a wrapper of the model, or to `Located`.
ARGUMENTS = {"dynamics": "(dynamics|model)", "observe": "(observe|operator)"}


class OutOfTolerance(AssertionError):
    """An estimate is too far from the reference."""


def check(case):
    """`matched` or `refused`. Anything else raises."""
    problem = _while_known(case, problems.problem(case))
    setup = Setup(case, problem)
    try:
        method = setup.method()
    except da.InputError as error:
        assert any(re.search(name, str(error)) for name in refusals(case)), f"unexpected refusal: {error}"
        return "refused"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", da.ConvergenceWarning)
        try:
            result = setup.run(method)
        except da.InputError as error:
            part = (case.functions or "").removeprefix("numpy ")
            # A likelihood is matched to a covariance through the operator's Jacobian.
            matched = case.likelihood and setup.entry.prior == "gaussian"
            named = part in (*setup.entry.differentiates, *["observe"] * matched) and re.match(
                f"{ARGUMENTS[part]} .*NumPy", str(error)
            )
            # A zero among errors that change with time is valid at a gap, so only the observations can tell.
            late = (
                case.errors == "NaN at gaps" and "obs_noise" in refusals(case) and "obs_noise" in str(error)
            )
            # Only the run tells whether an inflation makes the window's forecasts again.
            late |= case.noise_form == "drawn" and "Additive over a window needs a deterministic" in str(
                error
            )
            assert named or late, f"refused only when run: {error}"
            return "refused"
        try:
            _compare(case, problem, result)
        except OutOfTolerance:
            if not is_random(case):
                raise
            # Sampling error falls with more members, and a fault does not. The tolerance stays as it is.
            larger = Setup(case, problem, enlargement=4)
            _compare(case, problem, larger.run(larger.method()))
        if case.gradient:
            _compare_gradient(case, problem)
    return "matched"


def definition(case):
    entry = METHODS[case.method]
    inner = METHODS[case.filter].definition if case.filter else {}
    shift = 1 if entry.takes("lag") and not entry.takes("shift") else case.shift or case.window
    constant = case.inflation in ("factor", "adaptive", "spatial")
    settings = {
        "window": case.window,
        "shift": shift,
        "weight": case.weight if entry.takes("weight") else 0.0,
        "factors": np.full(problems.TIMES, FACTOR) if constant else None,
        "only_where_observed": case.radius == "site"
        and case.inflation in ("adaptive", "spatial")
        and case.filter != "ETKF",
        "additive": case.inflation == "additive",
        "widened": case.inflation == "gain",
        "rtps": RTPS * (case.inflation == "rtps"),
        "keep_perturbations": case.inflation == "rtpp",
        "radius": None if case.filter == "ETKF" else case.radius,
        "incremental": case.initialization == "update",
    }
    return Definition(**settings | inner | entry.definition)


def _while_known(case, problem):
    """Stop after the first analysis with observations, if those after it have no closed form."""
    how = definition(case)
    coupled = case.radius == "site" and (case.parameters or case.unplaced)
    # RTPS stretches a spread of 1e-8 to order one, and then the exact answer hangs on the prior's last digit.
    # So does the finite-size factor in a hybrid, whose mean lies far outside so narrow an ensemble.
    rescued = case.inflation == "finite_size" and how.mean != "kalman"
    stretched = (how.rtps or rescued) and case.scales == "precise"
    if (
        coupled
        or stretched
        or (how.keep_perturbations and how.shift < how.window)
        or METHODS[case.method].takes("marginals")
    ):
        first = np.nonzero(~np.isnan(problem.y).all(1))[0][0]
        return replace(problem, y=problem.y[: (first // how.shift + 1) * how.shift])
    return problem


def _compare(case, problem, result):
    entry, how, variables = METHODS[case.method], definition(case), slice(None)
    assert not result.diverged.any(), "diverged"
    if case.inflation == "finite_size" or entry.takes(
        "own_factor"
    ):  # It must apply the factor that it reports.
        assert "inflation" in result.diagnostics, "no inflation is reported"
        how.factors = result.diagnostics["inflation"].reshape(-1, len(problem.y)).mean(0).numpy()
        assert (how.factors[result.analysed.numpy()] < 10).all(), "the inflation runs away"
    (times, *wanted), located = solve(problem, how), problems.variables(case)
    if case.radius == "site" and case.parameters:  # These take the analysis that is not localized.
        for ours, wide in zip(wanted, solve(problem, replace(how, radius="all"))[1:], strict=True):
            ours[..., located:] = wide[..., located:]
        if how.inflated == "window" or case.unplaced or case.method == "GETKF":
            # The state's depends on how the method runs the parameters through it.
            variables = slice(located, None)
    assert result.analysed.nonzero()[:, 0].tolist() == times, "analysed at other times"
    assert (result.smoothed is not None) == (how.window > 1), "smoothed estimates are missing or unexpected"

    converged = result.diagnostics.get("converged")
    claim = (
        "" if converged is None else ", not converged" if (converged == 0).any() else ", and yet converged"
    )
    for stage, (mean, std), when in zip(("analysis", "smoothed"), wanted, (times, slice(None)), strict=True):
        estimates = getattr(result, stage)
        for name, answer in {"mean": mean, "std": std}.items() if estimates else ():
            found = getattr(estimates, name)
            if found is None and entry.prior == "state" and not case.samples:
                continue
            assert found.dtype == getattr(torch, case.dtype), f"the {stage} is {found.dtype}"
            excess = _excess(case, found.double().numpy().reshape(-1, *answer.shape), answer, std)[
                when, variables
            ]
            if not (excess <= 1).all():
                raise OutOfTolerance(f"the {stage} {name} is off by {excess.max():.3g} tolerances{claim}")


def _excess(case, found, answer, std):
    """The errors of the repeats' average, over what is allowed."""
    relative, absolute = TOLERANCE[case.dtype]
    relative += QUADRATURE * case.likelihood
    allowed = relative * std + absolute * problems.units(case)
    if is_random(case):  # Six standard errors, and the bias of order 1 / N that a sampled gain has.
        size, repeats = sizes(case)
        effective = size * (EFFECTIVE_FRACTION if METHODS[case.method].prior == "particles" else 1)
        allowed = allowed + (6 / np.sqrt(effective * repeats) + 10 / size) * std
    return np.abs(found.mean(0) - answer) / allowed


def _compare_gradient(case, problem, step=1e-3):
    def loss(nudge):
        setup = Setup(case, problem, nudge)
        result = setup.run(setup.method())
        last = result.analysis.mean[..., -1, :]
        if setup.entry.prior != "state":  # The std of a variational method has no gradient.
            last = last + result.analysis.std[..., -1, :]
        if result.smoothed:
            last = last + result.smoothed.mean[..., 0, :]
        weights = np.cos(np.arange(last.shape[-1])) / problems.units(case)
        return (last @ torch.tensor(weights)).mean()

    nudge = torch.zeros((), dtype=torch.float64, requires_grad=True)
    found = float(torch.autograd.grad(loss(nudge), nudge)[0])
    wanted = float(loss(step) - loss(-step)) / (2 * step)
    assert abs(found - wanted) <= 1e-3 * (1 + abs(wanted)), f"the gradient is {found:.6g}, not {wanted:.6g}"
