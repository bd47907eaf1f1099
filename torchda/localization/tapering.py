"""What a taper may do beyond the named shapes, and who takes which of it."""

import itertools
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn

from torchda.errors import InputError
from torchda.localization.tapers import TAPERS
from torchda.settings import Part, Setting, check_choice, check_constant, check_integer

OPTIONS = ("by_variable", "by_kind", "off", "nearest", "adaptive")


class Tapering(Part):
    r"""A taper with options, for the `taper` of any localized method. A method refuses those that it cannot honour.

    Variable :math:`i` gives observation :math:`j`, at distance :math:`d`, the weight

    .. math:: \rho_{ij} = f(d / (r \, a_i \, b_j)) \, g(x_i, H_j(x))

    Args:
        function: :math:`f`: the name of a taper, or an elementwise function of distance over radius. It is divided
            by its value at zero, and negative values count as zero. To train it, make it a module.
        reach: For a function of your own, the number of radii beyond which the weight is zero.
        by_variable: :math:`a`, factors on the radius by a `Grid`'s variable names or by number, as `{"h": 2.0}`.
            Each may be batched or trained. Those left out are one.
        by_kind: :math:`b`, likewise by the kind of observation.
        kinds: A name for each observation. By default its kind is the variable that it observes.
        off: Pairs `(kind, variable)`: observations of that kind do not change that variable.
        nearest: Each variable takes only so many observations: the nearest that are present and have a weight.
        adaptive: :math:`g`, a factor that depends on the forecast. It gets the members' values of some variables
            `(..., T, N)` and of some observations `(..., U, N)`, and gives `(..., T, U)`. `"correlation"` damps
            the correlations that N members cannot tell from zero.
    """

    def __init__(
        self,
        function: str | Callable[[Tensor], Tensor] = "gaspari_cohn",
        *,
        reach: float | None = None,
        by_variable: Mapping[Any, Setting] | None = None,
        by_kind: Mapping[Any, Setting] | None = None,
        kinds: Sequence[str | int] | None = None,
        off: Sequence[Sequence[str | int]] = (),
        nearest: int | None = None,
        adaptive: str | Callable[[Tensor, Tensor], Tensor] | None = None,
    ) -> None:
        super().__init__()
        self.function = function if callable(function) else check_choice("function", function, TAPERS)
        if callable(function) == (reach is None):
            raise InputError("reach goes with a function of your own: give both, or a taper's name alone")
        self.reach = TAPERS[str(function)][1] if reach is None else check_constant("reach", reach, "positive")
        if callable(function):
            _require_taper(function, self.reach)
        self.by_variable, self.by_kind = (
            self._register_factors("by_variable", by_variable),
            self._register_factors("by_kind", by_kind),
        )
        self.kinds = None if kinds is None else _read_labels("kinds", kinds)
        self.off = tuple(_read_labels("a pair in off", pair, 2) for pair in off)
        self.nearest = None if nearest is None else check_integer("nearest", nearest)
        if not (adaptive is None or callable(adaptive)):
            check_choice("adaptive", adaptive, ["correlation"])
        self.adaptive: Any = _damp_sampling_noise if isinstance(adaptive, str) else adaptive

    def forward(self, z: Tensor) -> Tensor:
        """The weight at `z`, the distance over the radius."""
        if isinstance(self.function, str):
            return TAPERS[self.function][0](z)
        values = (
            call_in_own_dtype(self.function, z.clamp(max=self.reach))
            / call_in_own_dtype(self.function, z.new_zeros(1))[0]
        )
        return values.clamp(min=0) * (z <= self.reach)

    def _register_factors(self, option: str, given: Mapping[Any, Setting] | None) -> tuple[str, ...]:
        if not isinstance(given, Mapping | None):
            raise InputError(f"{option} is not valid: give factors on the radius by name, as {{'u': 2.0}}")
        for name, factor in (given or {}).items():
            self.register_setting(name_factor(option, str(name)), factor, "positive")
        return tuple(map(str, given or ()))


Tapers: TypeAlias = str | Tapering


def name_factor(option: str, label: str) -> str:
    """The name of the setting that holds one factor on the radius, such as `by_variable[h]`."""
    return f"{option}[{label.replace('.', ',')}]"  # A module's attributes may hold no dot.


def get_function_and_support(taper: Tapers) -> tuple[Callable[[Tensor], Tensor], float]:
    """The taper as a function of distance over radius, and its support in radii."""
    return TAPERS[taper] if isinstance(taper, str) else (taper, taper.reach)


def list_options(taper: Tapers) -> list[str]:
    """The names of the `OPTIONS` that the taper uses."""
    return [] if isinstance(taper, str) else [option for option in OPTIONS if getattr(taper, option)]


def check_taper(taper: Tapers, owner: str, takes: Collection[str] = (), cure: str = "use LETKF") -> Tapers:
    """The `taper`, if it has no option but those that its `owner` `takes`."""
    if not isinstance(taper, Tapering):
        if callable(taper):
            raise InputError(
                "taper is a function, whose reach is unknown: give Tapering(function, reach=...)"
            )
        return check_choice("taper", taper, TAPERS)
    if refused := [option for option in list_options(taper) if option not in takes]:
        raise InputError(f"{owner} cannot localize with a taper's {refused[0]}: leave that out, or {cure}")
    return taper


def require_radius(radius: Setting | None, taper: Tapers) -> None:
    if radius is None and isinstance(taper, Tapering):
        raise InputError("a Tapering does nothing without a radius: give one, or leave the taper out")


def call_in_own_dtype(function: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
    """Call a user's function. A module gets its inputs in the dtype and on the device of its own weights."""
    tensors = (
        itertools.chain(function.parameters(), function.buffers()) if isinstance(function, nn.Module) else ()
    )
    like = next((tensor for tensor in tensors if tensor.is_floating_point() and tensor.ndim), inputs[0])
    return function(*(x.to(like) for x in inputs)).to(inputs[0])


def _damp_sampling_noise(x: Tensor, y: Tensor) -> Tensor:
    """The factor that minimises a sample covariance's squared error, were the sample's correlation the true one."""
    a, b = (torch.nn.functional.normalize(v - v.mean(-1, keepdim=True), dim=-1, eps=1e-18) for v in (x, y))
    square = (a @ b.mT).square()
    return square / (square + (1 + square) / (x.shape[-1] - 1))


def _read_labels(name: str, given: Any, count: int | None = None) -> tuple[str, ...]:
    given = given.tolist() if hasattr(given, "tolist") else given
    if isinstance(given, str) or not isinstance(given, Sequence) or count not in (None, len(given)):
        wanted = "(kind, variable), as in off=[('u', 'h')]" if count else "one name for each observation"
        raise InputError(f"{name} is {given!r}: give {wanted}")
    return tuple(map(str, given))


def _require_taper(function: Callable[[Tensor], Tensor], support: float) -> None:
    z = torch.linspace(0, support, 64, dtype=torch.float64).reshape(2, 4, 8)
    try:
        values = call_in_own_dtype(function, z)
    except (TypeError, ValueError, RuntimeError, AttributeError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(
            f"the taper's function failed ({cause}): map a tensor of any shape to another"
        ) from error
    if values.shape != z.shape or not values.isfinite().all() or values[0, 0, 0] <= 0:
        raise InputError(
            "the taper's function is not valid: give a finite weight for each entry, positive at zero"
        )
    if values.requires_grad and not isinstance(function, nn.Module):
        raise InputError(
            "the taper's function uses a trained tensor: make it an nn.Module with that parameter"
        )
