"""Where the parameters of an `AugmentedSystem` lie, and how a model is called with each member's own values."""

import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchda.covariance.base import Covariance
from torchda.errors import InputError
from torchda.models.linear import Linear
from torchda.numerics.random import (
    bookmark_generators,
    replay_draws,
    watch_default_generators,
    watch_other_generators,
)
from torchda.observations.likelihoods import mark_open_ends
from torchda.runtime.cache import compute_once_per_call
from torchda.runtime.stochastic import is_stochastic
from torchda.runtime.user_code import call_user_function
from torchda.settings import (
    Part,
    PerCycle,
    Positive,
    check_choice,
    check_values,
    copy_with,
    list_settings,
    read_batched_settings,
    read_current,
)
from torchda.system import System
from torchda.torch_internals import get_children, get_own_tensors


class Layout:
    """Where each parameter is, in the system and in the augmented state."""

    def __init__(
        self, system: System, size: int, names: list[str], positive: Sequence[str], biases: dict[str, Tensor]
    ) -> None:
        known = dict(
            item for part in ("dynamics", "observe") for item in _list_parameters(part, getattr(system, part))
        )
        self.size, self.positive, self.shapes, guesses = size, set(positive), {}, []
        self.paths: dict[str, str] = {}  # The parameter's name, by each path to it in the system.
        # A built-in module takes a value per member. Any other is mapped over the members.
        self.mapped = set()
        for name in names:
            matches = [path for path in known if f".{path}".endswith(f".{name}")]
            if name in biases:
                guess = biases[name]
            elif len({_identify(known, path) for path in matches}) != 1:
                raise InputError(
                    f"std names {name!r}, which is not one buffer or Parameter of the system: "
                    f"choose from [{', '.join(matches or known)}]"
                )
            else:
                owner, value = known[matches[0]]
                guess = read_current(value).detach()
                # A module may stand in several places, such as in both the dynamics and the operator.
                paths = [path for path in known if _identify(known, path) == _identify(known, matches[0])]
                self.paths = dict.fromkeys(paths, name) | self.paths | dict.fromkeys(matches, name)
                _refuse_in_noise(system.model_noise, name, owner)
                if not isinstance(owner, Part):
                    self.mapped |= {path.partition(".")[0] for path in paths}
                elif guess.ndim != list_settings(owner).get(matches[0].rpartition(".")[2], (guess.ndim,))[0]:
                    raise InputError(
                        f"{name} has shape {tuple(guess.shape)}: give it the shape of one experiment's value"
                    )
            self.shapes[name] = guess.shape
            guesses.append(
                (check_values(name, guess, "positive").log() if name in positive else guess)
                .flatten()
                .double()
            )
        self.guess = torch.cat([guess.cpu() for guess in guesses])

    def ends(self, bounds: Mapping[str, Sequence[float | None]]) -> Tensor:
        """`(2, parameters)`: their lower and upper bounds as the state holds them, NaN where open."""
        for name, pair in bounds.items():
            if check_choice("a parameter of bounds", name, self.shapes) and len(pair) != 2:
                raise InputError(
                    f"the bounds of {name} are {pair}: give (lower, upper), with None for an open end"
                )
        columns = []
        for name, shape in self.shapes.items():
            given: Any = mark_open_ends("bounds", list(bounds.get(name, (None, None))))
            columns.append(
                (given.log() if name in self.positive else given)
                .double()[:, None]
                .expand(2, math.prod(shape))
            )
        return torch.cat(columns, 1)

    def split(self, z: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        """Augmented states as the plain states and the parameters by name, with the positive ones out of logarithms."""
        if z.shape[-1] != self.size + len(self.guess):
            raise InputError(
                f"the state has {z.shape[-1]} variables, not {self.size} and {len(self.guess)} parameters: "
                "make the prior with the system's join or ensemble"
            )
        x, *parts = z.split([self.size, *map(math.prod, self.shapes.values())], dim=-1)
        return x, {
            name: (part.exp() if name in self.positive else part).reshape((*z.shape[:-1], *shape))
            for (name, shape), part in zip(self.shapes.items(), parts, strict=True)
        }

    def call(
        self,
        part: str,
        module: Any,
        x: Tensor,
        values: dict[str, Tensor],
        run: Callable[[Any, Tensor], Tensor] | None = None,
    ) -> Tensor:
        """Call the system's `part`, which is this `module`, with each state's parameter `values` in it.

        `run(module, x)` takes the place of the plain call.
        """
        run = run or partial(call_user_function, part)
        module = module if callable(module) else Linear(module)  # An entry of a PerCycle may be a matrix.
        parameters = {
            path.partition(".")[2]: values[name]
            for path, name in self.paths.items()
            if path.startswith(f"{part}.")
        }
        for path in parameters:
            _require_parameter(part, module, path)
        if part not in self.mapped:
            return run(copy_with(module, parameters) if parameters else module, x)
        # The declared settings of each experiment go with its states, as the parameters do.
        own = {path: (value, value.ndim - x.ndim + 1) for path, value in parameters.items()}
        return _map_over_states(
            self,
            part,
            lambda x, values: run(copy_with(module, values), x),
            x,
            read_batched_settings(module) | own,
            is_stochastic(module),
        )


def _list_parameters(path: str, part: Any) -> Iterator[tuple[str, tuple[nn.Module, Any]]]:
    """The dotted path, the owner and the value of each tensor within `part` that could be estimated.

    The entries of a `PerCycle` of modules share their parameters, whose paths and values the first entry gives.
    """
    part = part(0) if isinstance(part, PerCycle) else part
    if not isinstance(part, nn.Module):
        return
    for name, value in (*get_own_tensors(part).items(), *get_children(part).items()):
        if isinstance(value, Positive) or (isinstance(value, Tensor) and value.is_floating_point()):
            yield f"{path}.{name}", (part, value)
        else:
            yield from _list_parameters(f"{path}.{name}", value)


def _identify(known: dict[str, tuple[nn.Module, Any]], path: str) -> tuple[int, str]:
    """What all the paths to one attribute of one module have in common."""
    return id(known[path][0]), path.rpartition(".")[2]


def _refuse_in_noise(model_noise: Any, name: str, owner: nn.Module) -> None:
    """Refuse a noise that holds the `owner` of the parameter `name`, as it would go on reading the first guess."""
    is_function = isinstance(model_noise, nn.Module) and not isinstance(model_noise, Covariance | PerCycle)
    if is_function and any(part is owner for part in model_noise.modules()):
        raise InputError(
            f"model_noise holds the module of {name}, and would not see its estimates: "
            "draw that noise within the dynamics, and declare them Stochastic"
        )


def _require_parameter(part: str, module: Any, path: str) -> None:
    try:
        operator.attrgetter(path)(module)
    except AttributeError:
        raise InputError(
            f"an entry of the PerCycle in {part} has no {path} to estimate: build all entries alike"
        ) from None


def _map_over_states(
    owner: Layout,
    part: str,
    run: Callable[[Tensor, dict[str, Tensor]], Tensor],
    x: Tensor,
    settings: dict[str, tuple[Tensor, int]],
    is_random: bool,
) -> Tensor:
    """`run` for each of the states `x` `(..., n)` with its own values of the `settings`, in one call where possible.

    Each setting comes with its number of own axes. The `owner` and `part` name what is known of `run`, and
    `is_random` says whether it is declared to be so.
    """
    batch = torch.broadcast_shapes(
        x.shape[:-1], *(value.shape[: value.ndim - dims] for value, dims in settings.values())
    )

    def flatten(value: Tensor, dims: int) -> Tensor:
        shape = value.shape[value.ndim - dims :]
        return value.expand((*batch, *shape)).reshape((-1, *shape))

    states, rows = flatten(x, 1), {path: flatten(*setting) for path, setting in settings.items()}

    def run_at_once() -> Tensor:
        return torch.vmap(run, randomness="different")(states, rows)

    try:
        others_have_drawn, rewind = watch_other_generators(), bookmark_generators(None)
        torch_has_drawn = watch_default_generators(x.device) if is_random else None
        mapped = run_at_once()
        # Under vmap, only torch draws anew for each state. Other random numbers would be the same for all.
        needs_loop = (
            others_have_drawn()
            or (torch_has_drawn is not None and not torch_has_drawn())
            or compute_once_per_call((owner, part), partial(_differs_again, run_at_once, mapped, rewind))
        )
    except (RuntimeError, InputError):
        # It leaves torch, or branches on its input. A true fault recurs in the loop.
        needs_loop = True
    if needs_loop:
        mapped = torch.stack([run(x, {path: v[k] for path, v in rows.items()}) for k, x in enumerate(states)])
    if mapped.ndim <= 2:
        return mapped.reshape(*batch, -1)
    # A user's own batched tensors have given each state the results of all experiments, of which it takes its own.
    experiments = mapped.shape[1:-1]
    which_state = torch.arange(len(states), device=x.device).view(batch)
    which_experiment = torch.arange(experiments.numel(), device=x.device).view(experiments)
    return mapped.flatten(1, -2)[which_state, which_experiment]


def _differs_again(run: Callable[[], Tensor], first: Tensor, rewind: Callable[[], None]) -> bool:
    """Whether `run()` gives another result than it did at `first`, once `rewind` has put torch's generators back."""
    with torch.no_grad(), replay_draws(None):
        rewind()
        first, second = first.nan_to_num(0, 0, 0), run().nan_to_num(0, 0, 0)
        return not first.is_meta and bool(
            ((first - second).abs() > 100 * torch.finfo(first.dtype).eps * first.abs()).any()
        )
