"""Checks that the derivatives which torch finds for a model are those of what it computes."""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchda.errors import InputError
from torchda.numerics.random import draw
from torchda.runtime.backends import use_full_precision, use_plain_attention
from torchda.settings import check_constant, check_values

Function = Callable[[Tensor], Tensor]
# A model with balanced outputs, the point, the direction, the output, and random outputs `(_PROBES, m)`.
Case = tuple[Function, Tensor, Tensor, Tensor, Tensor]

_PROBES = 4  # Random outputs that the adjoint is applied to; one alone may miss an error by chance.
_SHRINK = 4  # The ratio of one step to the next.
_GAP = 10  # The ratio of sizes that parts two kinds of input.
_LEAST_STEP = 0.01  # Over the input's size.
_ROUNDING_PROBES = 24  # An output often rounds in the same way twice, so it takes many to show its error.
_ABOVE_ROUNDING = 30  # How far a remainder must exceed the rounding error to count.


class TangentTest(NamedTuple):
    """The outcome of `tangent_test`.

    Attributes:
        passed: Whether `order` exceeds 1.5.
        order: The slope of the errors over the smallest steps that rounding leaves alone. It is 2 for a
            right tangent, 1 for a wrong one, and infinite for a right tangent of a linear model.
        steps: The shrinking steps, `(k,)`.
        errors: The norm of the Taylor remainder at each, `(k,)`. Outputs that are far smaller than the largest are
            scaled up to it, so that their units do not hide them.
        mode: The mode of differentiation that was tested.
    """

    passed: bool
    order: float
    steps: Tensor
    errors: Tensor
    mode: Literal["forward", "reverse"]

    def __bool__(self) -> bool:
        return self.passed


class AdjointTest(NamedTuple):
    """The outcome of `adjoint_test`.

    Attributes:
        passed: Whether `error` is at most `tolerance`.
        error: The relative difference between the two dot products.
        tolerance: The largest error that passes.
        tangent: Where the tangent came from.
    """

    passed: bool
    error: float
    tolerance: float
    tangent: Literal["forward", "differences"]

    def __bool__(self) -> bool:
        return self.passed


@use_full_precision()
@use_plain_attention()
def tangent_test(
    model: Function, x: Tensor, *, direction: Tensor | None = None, generator: torch.Generator | None = None
) -> TangentTest:
    r"""The Taylor test: with the right tangent :math:`J`, the remainder shrinks as the step squared.

    .. math:: \| M(x + \epsilon v) - M(x) - \epsilon J v \| = O(\epsilon^2)

    The tangent comes from forward mode. If the model has none, the test is on a few random projections
    of its output, in reverse mode. Float64 shows far smaller errors than float32.

    Args:
        model: Any deterministic callable from a tensor to a tensor.
        x: The point, of any shape. A batch is tested as a whole.
        direction: :math:`v`, shaped like `x`; by default random, and scaled to the units of each entry. A second
            one then moves small entries further, since they may be zeros and not in small units. Both must pass.
        generator: For what is random; by default a fresh one with a fixed seed.
    """
    return min((_test_tangent(*case) for case in _prepare_cases(model, x, direction, generator)), key=bool)


def _test_tangent(model: Function, x: Tensor, v: Tensor, y: Tensor, probes: Tensor) -> TangentTest:
    tangent = _apply_forward_mode(model, x, v)
    if tangent is not None:
        return _run_taylor_test(model, x, v, y, tangent)
    return _run_taylor_test(model, x, v, y, _apply_reverse_mode(model, x, v, probes), probes)


@use_full_precision()
def adjoint_test(
    model: Function,
    x: Tensor,
    *,
    direction: Tensor | None = None,
    tolerance: float | None = None,
    generator: torch.Generator | None = None,
) -> AdjointTest:
    r"""The dot-product test of reverse mode, against a tangent that owes nothing to it.

    .. math:: \langle J v, w \rangle = \langle v, J^\top w \rangle

    The tangent comes from forward mode, if the model has it and it passes the Taylor test. Otherwise it
    comes from central differences, which expose an error that both modes share, such as a `detach`.

    Args:
        model: Any deterministic callable from a tensor to a tensor.
        x: The point, of any shape. A batch is tested as a whole.
        direction: :math:`v`, shaped like `x`; by default random, and scaled to the units of each entry. A second
            one then moves small entries further, since they may be zeros and not in small units. Both must pass.
        tolerance: On the relative error. By default the square root of the machine epsilon, or its cube
            root with differences.
        generator: For what is random; by default a fresh one with a fixed seed.
    """
    cases = _prepare_cases(model, x, direction, generator)
    return min((_test_adjoint(*case, tolerance) for case in cases), key=bool)


def _test_adjoint(
    model: Function, x: Tensor, v: Tensor, y: Tensor, probes: Tensor, tolerance: float | None
) -> AdjointTest:
    tangent = _apply_forward_mode(model, x, v)
    exact = tangent is not None and _run_taylor_test(model, x, v, y, tangent).passed
    if tangent is None or not exact:
        tangent = _estimate_by_differences(model, x, v, y)
    if tolerance is None:
        tolerance = _get_epsilon(x, y) ** (1 / 2 if exact else 1 / 3)
    tolerance = check_constant("tolerance", tolerance, "non-negative")
    left, right = probes @ tangent.flatten(), _apply_reverse_mode(model, x, v, probes)
    error = 0.0 if left.equal(right) else float((left - right).norm() / left.norm().maximum(right.norm()))
    return AdjointTest(error <= tolerance, error, tolerance, "forward" if exact else "differences")


@torch.no_grad()
def _prepare_cases(
    model: Function, x: Tensor, direction: Tensor | None, generator: torch.Generator | None
) -> list[Case]:
    """A case for the given `direction`, or for each of the default ones."""
    if torch.is_inference_mode_enabled():
        raise InputError("derivatives are switched off in torch.inference_mode: run the test outside it")
    x = check_values("x", x).detach()
    y = model(x.clone())
    if not isinstance(y, Tensor) or not y.is_floating_point():
        raise InputError("the model did not return a floating-point tensor: wrap it so that it returns one")
    if not y.isfinite().all():
        raise InputError("the model's output is not finite at x: test at a state that it can handle")
    if generator is None:
        generator = torch.Generator().manual_seed(0)
    if direction is None:
        steps, noise = _measure_inputs(x), draw(generator, x, x.shape)
    v = steps * noise if direction is None else check_values("direction", direction).detach().to(x)
    if v.shape != x.shape or not v.any():
        raise InputError(f"direction is not valid: give a non-zero tensor of shape {tuple(x.shape)}")
    if (model(x.clone()) - y).norm() > _ABOVE_ROUNDING * _get_epsilon(x, y) * y.norm():
        raise InputError("the model gave two outputs for one input: fix its random numbers, or call eval()")
    sizes = _measure_outputs(model, x, v, y, generator)
    cases = [_build_case(model, x, v, y, sizes, generator)]
    if direction is None and (least := _find_least_step(model, x, y, steps, noise, sizes)):
        v = steps.clamp(min=least) * noise
        cases.append(_build_case(model, x, v, y, _measure_outputs(model, x, v, y, generator), generator))
    return cases


def _build_case(
    model: Function, x: Tensor, v: Tensor, y: Tensor, sizes: Tensor, generator: torch.Generator
) -> Case:
    """The case in which powers of two bring the outputs' `sizes` up to near the largest."""
    ratios = (sizes.max() / sizes).nan_to_num(1, 1)
    weights = (ratios / _ABOVE_ROUNDING).clamp(min=1).log2().floor().exp2()
    return lambda x: model(x) * weights, x, v, y * weights, draw(generator, y, (), _PROBES, y.numel())


def _measure_inputs(x: Tensor) -> Tensor:
    """A step for each input, so that pressure in Pa and humidity get steps of their own.

    It is the spread among the inputs of a similar magnitude, but at most the input's own size. Zeros get the least.
    """
    if not x.any():
        return torch.ones_like(x)
    sizes = x.abs().where(x != 0, x[x != 0].abs().min())
    ordered, order = sizes.flatten().sort()
    gaps = (ordered[1:] > _GAP * ordered[:-1]).nonzero()[:, 0] + 1
    spreads = x.new_zeros(x.numel())
    for group in order.tensor_split(gaps.tolist()):
        spreads[group] = x.flatten()[group].std(correction=0)
    spreads = spreads.view(x.shape)
    return spreads.where(spreads > 0, sizes).clamp(_LEAST_STEP * sizes, sizes)


def _find_least_step(
    model: Function, x: Tensor, y: Tensor, steps: Tensor, noise: Tensor, sizes: Tensor
) -> float:
    """How far the inputs with small `steps` can move, up to the largest step; zero if no further than their own.

    A value's size does not tell a humidity from what rounding left of a zero, but the model does: beyond an input's
    range it saturates, has a kink or is undefined, and its curvature stops growing as the step squared.
    """
    epsilon, largest, least = _get_epsilon(x, y), float(steps.max()), 0.0
    for fraction in reversed([1.0, *_list_steps(epsilon**3)]):
        if not (small := steps < fraction * largest).any():
            continue
        shift = fraction * largest * noise * small
        try:
            changes = torch.stack([model(x + shift / _SHRINK**power) - y for power in range(3)])
        except Exception:  # The model refuses inputs beyond their range.
            break
        scales = (sizes + changes[0].abs()).clamp(min=torch.finfo(y.dtype).tiny)
        far, near = (changes[:-1] - _SHRINK * changes[1:]) / scales
        curved = near.abs().max() > _ABOVE_ROUNDING * epsilon
        if not far.isfinite().all() or (curved and far.norm() < _SHRINK**1.5 * near.norm()):
            break
        least = fraction * largest
    return least


def _measure_outputs(model: Function, x: Tensor, v: Tensor, y: Tensor, generator: torch.Generator) -> Tensor:
    """What each output's rounding error follows: its own size, or its response where large terms cancel in it.

    Shifts of the last digits alone show the rounding errors that reach it from other outputs, as through an FFT.
    """
    epsilon, response = _get_epsilon(x, y), torch.zeros_like(y)
    for step in [epsilon**0.5] * _PROBES + [epsilon] * _ROUNDING_PROBES:
        shift = step * (x.abs() + v.abs()) * draw(generator, x, x.shape)
        response = response.maximum((model(x + shift) - y).abs().nan_to_num(0, 0, 0) / step)
    return y.abs() + response


def _get_epsilon(x: Tensor, y: Tensor) -> float:
    return max(torch.finfo(x.dtype).eps, torch.finfo(y.dtype).eps)


def _list_steps(smallest: float) -> list[float]:
    """Step lengths that shrink by `_SHRINK` each time, down to about the `smallest`."""
    return [float(_SHRINK) ** -power for power in range(1, 1 + round(-math.log(smallest, _SHRINK)))]


def _apply_forward_mode(model: Function, x: Tensor, v: Tensor) -> Tensor | None:
    """The tangent of the model at `x` along `v`; None if the model has no forward mode."""
    try:
        with forward_ad.dual_level():
            y, tangent = forward_ad.unpack_dual(model(forward_ad.make_dual(x.clone(), v.clone())))
    except RuntimeError:  # The plain call worked, so some operation lacks forward mode.
        return None
    return torch.zeros_like(y) if tangent is None else tangent.detach()


@torch.enable_grad()
def _apply_reverse_mode(model: Function, x: Tensor, v: Tensor, probes: Tensor) -> Tensor:
    """The dot product of `v` with the adjoint of each probe."""
    x = x.clone().requires_grad_()
    y = model(x.clone())
    if not y.requires_grad:
        return y.new_zeros(len(probes))
    adjoints = (
        torch.autograd.grad(y, x, w.view(y.shape), retain_graph=True, materialize_grads=True)[0]
        for w in probes
    )
    return torch.stack([(adjoint.detach() * v).sum() for adjoint in adjoints]).to(probes)


@torch.no_grad()
def _estimate_by_differences(model: Function, x: Tensor, v: Tensor, y: Tensor) -> Tensor:
    """Central differences, at the step where truncation and rounding together are least."""
    epsilon = _get_epsilon(x, y)
    steps = _list_steps(epsilon ** (2 / 3))
    slopes = torch.stack([(model(x + step * v) - model(x - step * v)) / (2 * step) for step in steps])
    rounding = epsilon * y.norm() / y.new_tensor(steps[1:])
    change = slopes.diff(dim=0).reshape(len(rounding), -1).norm(dim=-1)
    relative = (change + rounding) / slopes[1:].reshape(len(rounding), -1).norm(dim=-1)
    return slopes[1 + relative.nan_to_num(math.inf).argmin()]


@torch.no_grad()
def _run_taylor_test(
    model: Function, x: Tensor, v: Tensor, y: Tensor, tangent: Tensor, probes: Tensor | None = None
) -> TangentTest:
    """The Taylor test of `tangent` along `v`, where `y` is `model(x)`. With `probes`, it is projected on them."""
    epsilon = _get_epsilon(x, y)
    steps = _list_steps(epsilon * min(1.0, float(x.norm() / v.norm()) or 1.0))

    def remainder(step: float) -> Tensor:
        change = (model(x + step * v) - y).flatten()
        return ((change if probes is None else probes @ change) - step * tangent.flatten()).norm()

    errors = torch.stack([remainder(step) for step in steps])
    # The smallest steps are lost in the last digits of x, so their remainders measure the rounding.
    rounding = errors[-2:].max().maximum(epsilon * y.norm())
    clear = errors[errors.isfinite() & (errors > _ABOVE_ROUNDING * rounding)][-3:].tolist()
    if not rounding.isfinite():
        order = math.nan
    elif len(clear) < 2:
        order = math.inf
    else:
        order = math.log(clear[0] / clear[-1], _SHRINK) / (len(clear) - 1)
    mode: Literal["forward", "reverse"] = "forward" if probes is None else "reverse"
    return TangentTest(order > 1.5, order, errors.new_tensor(steps), errors, mode)
