"""Any distribution of `torch.distributions` as the likelihood of the observations."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, constraints, transform_to
from torch.distributions.utils import lazy_property

from torchda.errors import InputError
from torchda.observations.likelihoods import CORE, Likelihood, Uniform, rule_out_undefined
from torchda.runtime.user_code import call_user_function
from torchda.settings import Setting, list_settings
from torchda.torch_internals import is_tracked, skip_validation

_ZOOM_NODES = 33  # Each round of the search for a mode narrows its interval 16 times.
_DECADES, _NODES_PER_DECADE = 10, 3  # The search starts from the sizes 1e-10 to 1e10.


class TorchLikelihood(Likelihood):
    """Observations with any distribution of `torch.distributions`, given what `observe` predicts.

    `TorchLikelihood(Poisson)` makes them counts with the rate H(x). The distribution says all about the errors, so the
    system needs no `obs_noise`, and makes no use of one. A state for which its parameters are not valid, as a
    negative rate is not, is impossible.

    Every method but `EDA` takes a distribution of single values, each of which depends on its own entry of H(x).
    `ParticleFilter` and `simulate` also take a joint one, such as a `Multinomial`, and an H(x) of another size than y.

    Args:
        distribution: A class, a function or a module, from H(x) `(..., p)` to a `Distribution` of `y`.
        period: As for `Likelihood`.
        settings: Further arguments for it, as in `TorchLikelihood(Normal, scale=Positive(1.0))`. Each is a number
            or has an entry for each observation, and may be batched, trained or a `PerCycle`.
    """

    def __init__(
        self, distribution: Callable[..., Distribution], *, period: Setting | None = None, **settings: Setting
    ) -> None:
        super().__init__(period=period)
        if not callable(distribution):
            raise InputError(
                f"distribution={distribution!r} does not depend on the state: "
                "give a class such as Poisson, or a function of H(x) such as lambda h: Poisson(h.exp())"
            )
        self.distribution = distribution
        for name, value in settings.items():
            if hasattr(self, name):
                raise InputError(
                    f"{name} cannot be the name of a setting, as the likelihood uses it: rename it"
                )
            self.register_setting(name, value, dims=1)

    def log_density(self, y: Tensor, predicted: Tensor, std: Tensor) -> Tensor:
        """As for `Likelihood`, without `std`. It is zero where `y` is NaN, and NaN where a parameter is not valid."""
        return _evaluate(self, y, predicted, joint=False)

    def sample(self, predicted: Tensor, std: Tensor, uniform: Uniform) -> Tensor:
        """A draw from torch's default generator."""
        return draw_values(self, predicted)

    def mode(self, y: Tensor, std: Tensor) -> Tensor:
        return find_peak(self, y)[0]


def build_distribution(likelihood: TorchLikelihood, predicted: Tensor) -> Distribution:
    """The distribution of the observations, with its parameters unchecked."""
    names = [name for name in list_settings(likelihood) if name != "period"]
    settings = {name: likelihood.read_setting(name, predicted) for name in names}
    build = partial(likelihood.distribution, **settings) if settings else likelihood.distribution
    with skip_validation():
        try:
            distribution = call_user_function("distribution", build, predicted)
        except TypeError as error:
            if "multiple values" not in str(error):
                raise
            raise InputError(
                f"H(x) is the distribution's first argument, which a setting names too ({error}): "
                "give a function, such as lambda h, total_count: Binomial(total_count, logits=h)"
            ) from None
    if not isinstance(distribution, Distribution):
        raise InputError(
            f"the likelihood's function gives a {type(distribution).__name__}: "
            "return a torch.distributions.Distribution, such as Poisson(h)"
        )
    while type(distribution) is Independent:
        distribution = distribution.base_dist
    return distribution


def draw_values(likelihood: TorchLikelihood, predicted: Tensor) -> Tensor:
    """Observations `(..., p)` drawn from torch's default generator, with a gradient if the distribution has one."""
    distribution = build_distribution(likelihood, predicted)
    if not _find_valid(distribution, predicted).all():
        raise InputError(
            f"observe predicts values for which {type(distribution).__name__} has no valid parameters: "
            "give the system bounds, or map H(x) into the valid range, as exp does for a rate"
        )
    values = (distribution.rsample() if distribution.has_rsample else distribution.sample()).to(predicted)
    return values.unsqueeze(-1) if values.ndim < predicted.ndim else values


def compute_joint_log_density(likelihood: TorchLikelihood, y: Tensor, predicted: Tensor) -> Tensor:
    """The log density `(...)` of all the values `y` `(..., p)`, which are NaN at the gaps."""
    return rule_out_undefined(_evaluate(likelihood, y, predicted, joint=True), predicted).sum(-1)


def compute_pearson_residuals(likelihood: TorchLikelihood, y: Tensor, predicted: Tensor) -> Tensor:
    """`y` less the distribution's mean, over its standard deviation, `(..., p)`; zero where `y` is NaN."""
    distribution = build_distribution(likelihood, predicted)
    try:
        return ((y - distribution.mean) / distribution.stddev).where(~y.isnan(), 0)
    except NotImplementedError:
        raise InputError(
            f"{type(distribution).__name__} gives no mean and variance: use departures"
        ) from None


def _evaluate(likelihood: TorchLikelihood, y: Tensor, predicted: Tensor, joint: bool) -> Tensor:
    """The log densities `(..., p)`, or `(..., 1)` for a distribution of all the values, which needs `joint`."""
    logs, distribution = _evaluate_once(likelihood, y, predicted, joint)
    seen = ~y.isnan() if logs.shape[-1] == y.shape[-1] else ~y[..., :1].isnan()
    if is_tracked(logs):
        # Even a zero gradient would come back as NaN from parameters that are invalid or at an end of their range.
        inside = _find_valid(distribution, predicted, strictly=True)
        smooth = logs.isfinite() & (inside if inside.ndim == logs.ndim else inside.unsqueeze(-1))
        if not smooth.all():
            again = _evaluate_once(likelihood, y, _substitute(predicted, smooth), joint)[0]
            logs = again.where(smooth, logs.detach())
    return logs.where(seen, 0)


def _substitute(predicted: Tensor, smooth: Tensor) -> Tensor:
    """The `predicted` values where they are `smooth`, and elsewhere one along the first axis that is, if any."""
    smooth = smooth if smooth.shape[-1] == predicted.shape[-1] else smooth.all(-1, keepdim=True)
    predicted, smooth = torch.broadcast_tensors(predicted, smooth)
    other = predicted.detach()
    if predicted.ndim > 1:
        other = other.gather(0, smooth.byte().argmax(0, keepdim=True))
    return predicted.where(smooth, other)


def _evaluate_once(
    likelihood: TorchLikelihood, y: Tensor, predicted: Tensor, joint: bool
) -> tuple[Tensor, Distribution]:
    """The log densities, which at the gaps are those of some value of the support, and the distribution."""
    distribution, present = build_distribution(likelihood, predicted), ~y.isnan()
    name, shape = type(distribution).__name__, distribution.batch_shape + distribution.event_shape
    # One value may depend on all of H(x), as in a `Categorical` over its entries.
    single = len(shape) < predicted.ndim and y.shape[-1] == 1
    if not single and (shape[-1:] != y.shape[-1:] or len(distribution.event_shape) > 1):
        raise InputError(
            f"the likelihood's {name} has shape {tuple(shape)}, and y has {y.shape[-1]} values per time: "
            "make its last axis that of the observations"
        )
    whole = single or bool(distribution.event_shape)
    if whole and not joint:
        raise InputError(
            f"{name} is a distribution of all of H(x) at once, and this method weighs each observation alone: "
            "use ParticleFilter, or give a distribution of single values"
        )
    if whole and (present.any(-1) & ~present.all(-1)).any():
        raise InputError(f"y has some of a time's values, and {name} needs them all: make the rest NaN too")
    if whole:
        y, present = y[..., 0] if single else y, present[..., 0]
    y, possible = _restrict_to_support(distribution, y, present)
    with skip_validation():
        logs = distribution.log_prob(y).to(predicted).where(possible | ~present, -math.inf)
    logs = logs.where(_find_valid(distribution, predicted), math.nan)
    return logs.unsqueeze(-1) if whole else logs, distribution


def _restrict_to_support(distribution: Distribution, y: Tensor, present: Tensor) -> tuple[Tensor, Tensor]:
    """`y` with a value of the support wherever it has none, and a mask of the values that were within it."""
    try:
        support: Any = distribution.support
    except NotImplementedError:
        support = None
    if support is None or constraints.is_dependent(support):
        return y.nan_to_num(0), present
    possible = support.check(y) & present
    if possible.all():
        return y, possible
    # A support that moves with the parameters rules out a state. Any other rules out the value itself.
    wrong = ~possible
    if isinstance(type(distribution).support, property):
        wrong = (y % 1 != 0) if support.is_discrete and not support.event_dim else torch.zeros_like(present)
    if (wrong & present).any():
        value = y.expand(*(wrong & present).shape, *distribution.event_shape)[wrong & present][0]
        raise InputError(
            f"y holds {value.tolist()}, which no {type(distribution).__name__} can give: "
            "correct it, make it NaN, or choose another distribution"
        )
    blank = torch.zeros_like(y)
    if support.is_discrete:
        blank = blank + getattr(support, "lower_bound", 0)
    else:
        blank = transform_to(support)(blank).detach()
    return y.where(possible.unsqueeze(-1) if distribution.event_shape else possible, blank), possible


def _find_valid(distribution: Distribution, like: Tensor, strictly: bool = False) -> Tensor:
    """Where the parameters are valid, in the batch shape, and `strictly` also above their lowest value.

    Torch's own check would raise for the whole batch. A number of trials need not be whole, as an analysis is not.
    """
    checks = []
    try:
        rules = distribution.arg_constraints
    except NotImplementedError:
        rules = {}
    for name, rule in rules.items():
        derived = name not in vars(distribution) and isinstance(
            getattr(type(distribution), name, None), lazy_property
        )
        if derived or constraints.is_dependent(rule):
            continue
        value = getattr(distribution, name)
        checks.append(value >= 0 if rule is constraints.nonnegative_integer else rule.check(value))
        if strictly and hasattr(rule, "lower_bound"):
            checks.append(value > rule.lower_bound)
    for name in ("base_dist", "component_distribution"):
        if isinstance(inner := getattr(distribution, name, None), Distribution):
            checks.append(_find_valid(inner, like, strictly))
    axes = len(distribution.batch_shape)
    valid = like.new_ones(distribution.batch_shape, dtype=torch.bool)
    for check in checks:
        valid = valid & (check.flatten(axes).all(-1) if check.ndim > axes else check)
    return valid


def find_peak(likelihood: TorchLikelihood, y: Tensor) -> tuple[Tensor, Tensor]:
    """The prediction under which each value `y` `(..., p)` is most likely, and the width of that peak.

    They take the places of the value and of its error's std where a method needs a scale, since a distribution may
    depend on H(x) in any way: a count of 200 may have its peak at log 200. The width is the distance over which the
    log density falls by a half. Where the density rises for ever, the peak is where the rise is lost in rounding.
    """
    evaluate = partial(_evaluate, likelihood, y, joint=False)
    with torch.no_grad():
        origin = y.nan_to_num(0).expand_as(evaluate(y.nan_to_num(0)))
        mode, top = _find_mode(evaluate, origin)
        offsets = _list_offsets(origin)
        drops = top - evaluate(mode + offsets)
        widths = offsets.abs() * (2 * drops).rsqrt().clamp(min=10 ** (-1 / _NODES_PER_DECADE))
        width = widths.where(drops >= 0.5, math.inf).amin(0).nan_to_num(posinf=1.0)
        _refuse_coupling(evaluate, mode, width)
    # A Newton step of zero length gives the mode its gradient.
    below, at, above = evaluate(torch.stack([mode - CORE * width, mode, mode + CORE * width]))
    if is_tracked(at):
        curved = (2 * at - below - above).isfinite() & (at > below) & (at > above)
        curvature = (2 * at - below - above).detach().where(curved, 1)
        step = (CORE * width * (above - below) / (2 * curvature)).where(curved, 0)
        mode = mode + (step - step.detach())
    return mode, width


def refuse_impossible_values(likelihood: TorchLikelihood, y: Tensor, predicted: Tensor) -> None:
    """Raise if `y` `(..., p)` has a value that no H(x) at all can give. A joint distribution is not searched."""
    distribution = build_distribution(likelihood, predicted)
    if not distribution.event_shape and distribution.batch_shape == predicted.shape:
        evaluate = partial(_evaluate, likelihood, y, joint=False)
        with torch.no_grad():
            _find_mode(evaluate, y.nan_to_num(0).expand_as(evaluate(y.nan_to_num(0))))


def _list_offsets(like: Tensor) -> Tensor:
    """Positive and negative numbers of all sizes, `(k, ..., p)` for values `like` these."""
    count = 2 * _DECADES * _NODES_PER_DECADE + 1
    sizes = torch.logspace(-_DECADES, _DECADES, count, dtype=like.dtype, device=like.device)
    return torch.cat([sizes, -sizes]).view(-1, *(1,) * like.ndim).expand(-1, *like.shape)


def _find_mode(evaluate: Callable[[Tensor], Tensor], y: Tensor) -> tuple[Tensor, Tensor]:
    """The predictions `(..., p)` that maximise the log densities `evaluate` of the values `y`, and those maxima."""
    nodes = torch.cat([_list_offsets(y), torch.zeros_like(y)[None], y[None]])
    mode = _search_mode(evaluate, nodes.sort(0)[0], y)
    top = evaluate(mode)
    if not top.isfinite().all():
        raise InputError(
            f"y holds {y[~top.isfinite()][0].item():g}, for which no H(x) gives a finite density: "
            "correct it, make it NaN, or choose another distribution"
        )
    return mode, top


def _refuse_coupling(evaluate: Callable[[Tensor], Tensor], mode: Tensor, width: Tensor) -> None:
    """Raise if a value's density changes with another entry of H(x) than its own.

    Each trial moves the entries that have, or lack, one binary digit in their index. That parts every pair.
    """
    index = torch.arange(mode.shape[-1], device=mode.device)
    digits = torch.arange((len(index) - 1).bit_length(), device=mode.device)
    moved = (index >> digits[:, None]) % 2 == 1
    moved = torch.cat([moved, ~moved]).view(-1, *(1,) * (mode.ndim - 1), len(index))
    before, after = evaluate(torch.cat([mode[None], mode + width * moved])).split([1, len(moved)])
    allowed = torch.finfo(mode.dtype).eps ** 0.25 * (1 + before.abs())
    if (((after - before).abs() > allowed) & ~moved).any():
        raise InputError(
            "the likelihood's distribution of one value depends on other entries of H(x), and this method weighs each "
            "observation alone: move that dependence, such as a softmax, into observe, or use ParticleFilter"
        )


def _search_mode(evaluate: Callable[[Tensor], Tensor], nodes: Tensor, origin: Tensor) -> Tensor:
    """The maximum of `evaluate`, by ever finer grids around the best of the sorted `nodes` `(k, ..., p)`."""
    eps = torch.finfo(nodes.dtype).eps
    steps = torch.linspace(0, 1, _ZOOM_NODES // 2 + 1, dtype=nodes.dtype, device=nodes.device)
    steps = steps.view(-1, *(1,) * origin.ndim)
    for _ in range(math.ceil(-0.75 * math.log(eps, _ZOOM_NODES // 2))):
        logs = evaluate(nodes).nan_to_num(-math.inf, -math.inf, -math.inf)
        top = logs.amax(0)
        # Of those that are equal to rounding, the best is the nearest to the `origin`.
        tied = logs >= top - eps * (1 + top.abs())
        best = (nodes - origin).abs().where(tied, math.inf).argmin(0, keepdim=True)
        low, mode, high = (nodes.gather(0, (best + k).clamp(0, len(nodes) - 1)) for k in (-1, 0, 1))
        nodes = torch.cat([low.lerp(mode, steps[:-1]), mode.lerp(high, steps)])
    return mode[0]
