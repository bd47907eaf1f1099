"""Estimate a system's parameters and its observations' bias by making them part of the state."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchda.beliefs import Ensemble
from torchda.bounds import appended, within
from torchda.covariance.base import Covariance, draw_like
from torchda.covariance.block import BlockDiagonal
from torchda.covariance.explicit import Diagonal
from torchda.errors import InputError
from torchda.localization.geometry import Geometry
from torchda.numerics.foreign import call
from torchda.numerics.linalg import apply
from torchda.numerics.random import Generators
from torchda.observations.likelihoods import open_ended
from torchda.observations.operators import locate
from torchda.settings import Part, PerCycle, Positive, checked, chosen, current, replaced, settings_of, whole
from torchda.system import System


class AugmentedSystem(System):
    """A system whose state ends with parameters, which any method then estimates.

    For a variational method they become part of the control vector. They are constant in time. They have no
    place, so a localized method gives them its analysis without localization. The values that `system` holds are
    their first guess.

    Args:
        system: The system to augment.
        std: The prior standard deviation of each parameter, by its name in the dynamics or the observation
            operator, such as `{"forcing": 1.0}`. A dotted path tells apart two of one name.
        positive: Names that are estimated as logarithms. Their `std` is then relative.
        bias: Predictors `(p, k)`, to add `bias @ β` to the predicted observations. A column of ones is a common
            bias, the identity one for each. The coefficients β are the parameter `bias` in `std`.
        drift: The parameters' random walk per cycle, as a share of their `std`. It keeps a filter's spread alive.
        bounds: `(lower, upper)` by the parameter's name, with None for an open end. The system's own stay.
        size: The number of variables, if the system has no geometry to tell.
    """

    def __init__(
        self,
        system: System,
        *,
        std: Mapping[str, float | Sequence[float]],
        positive: Sequence[str] = (),
        bias: Tensor | None = None,
        drift: float = 0.0,
        size: int | None = None,
        bounds: Mapping[str, Sequence[float | None]] | None = None,
    ) -> None:
        if size is None and system.geometry is None:
            raise InputError("AugmentedSystem cannot tell the number of variables: give size=")
        size = whole("size", size if system.geometry is None else system.geometry.size)
        if (bias is None) == ("bias" in std) and bias is not None:
            raise InputError("bias needs the prior uncertainty of its coefficients: add it to std, as 'bias'")
        if not std or set(positive) - set(std):
            raise InputError("std must name each parameter to estimate, those in positive too")
        predictors = None if bias is None else checked("bias", bias)
        if predictors is not None and predictors.ndim != 2:
            raise InputError(f"bias has shape {tuple(predictors.shape)}: give predictors of shape (p, k)")
        layout = _Layout(system, size, list(std), positive, predictors)
        spreads = [
            checked("std", std[name], "non-negative").expand(layout.shapes[name]).flatten() for name in std
        ]
        spread = torch.cat(spreads).double()

        noise = system.model_noise
        if isinstance(noise, PerCycle):
            raise InputError(
                "AugmentedSystem needs PerCycle inside the model noise: give Diagonal(std=PerCycle(...))"
            )
        if noise is not None or checked("drift", drift, "non-negative"):
            noise = BlockDiagonal(
                noise or Diagonal(std=0.0), Diagonal(std=drift * spread), sizes=(size, len(spread))
            )
        geometry = copy.copy(system.geometry)
        if geometry is not None:
            geometry.size, geometry.unlocated = size + len(spread), len(spread)
            if geometry.wet is not None:
                geometry.wet = nn.functional.pad(geometry.wet, (0, len(spread)), value=True)
        observe = _Observe(system.observe, layout, predictors, system.geometry)
        dynamics, limits = (
            _Dynamics(system.dynamics, layout),
            appended(system.bounds, size, *layout.ends(bounds or {})),
        )
        super().__init__(
            dynamics, observe, system.obs_noise, noise, geometry, bounds=limits, likelihood=system.likelihood
        )
        self._layout, self._spread = layout, spread

    def join(self, x: Tensor) -> Tensor:
        """States `(..., n)` with the parameters' first guess appended."""
        return torch.cat([x, self._layout.guess.to(x).expand(*x.shape[:-1], -1)], dim=-1)

    def split(self, z: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        """Augmented states, such as `result.analysis.mean`, as the state and the parameters by name."""
        return self._layout.split(z)

    def ensemble(self, members: Tensor, *, generator: Generators = None) -> Ensemble:
        """`members` `(..., N, n)` with a centred draw of the parameters appended to each."""
        guess = self.join(members)[..., self._layout.size :]
        noise = draw_like(Diagonal(std=self._spread), guess, generator, members=True)
        return Ensemble(
            within(self.bounds, torch.cat([members, guess + noise - noise.mean(-2, keepdim=True)], dim=-1))
        )

    def covariance(self, background: Covariance) -> Covariance:
        """The state's `background` covariance with the parameters' prior appended."""
        return BlockDiagonal(
            background, Diagonal(std=self._spread), sizes=(self._layout.size, len(self._spread))
        )


class _Layout:
    """Where each parameter is, in the system and in the augmented state."""

    def __init__(
        self, system: System, size: int, names: list[str], positive: Sequence[str], bias: Tensor | None
    ) -> None:
        known = {
            f"{path}.{name}": (module, value)
            for path, module in system.named_modules()
            if path.partition(".")[0] in ("dynamics", "observe")
            and not isinstance(module, (Positive, PerCycle))
            for name, value in (
                *module.named_buffers(recurse=False, remove_duplicate=False),
                *module.named_parameters(recurse=False, remove_duplicate=False),
                *module.named_children(),
            )
            if isinstance(value, Positive) or (isinstance(value, Tensor) and value.is_floating_point())
        }
        self.size, self.positive, self.paths, self.shapes, guesses = size, set(positive), {}, {}, []
        # A built-in module takes a value per member. Any other is mapped over the members.
        self.mapped = set()
        for name in names:
            matches = [path for path in known if f".{path}".endswith(f".{name}")]
            if name == "bias" and bias is not None:
                guess = bias.new_zeros(bias.shape[-1])
            elif len(matches) != 1:
                raise InputError(
                    f"std names {name!r}, which is not one buffer or Parameter of the system: "
                    f"choose from [{', '.join(matches or known)}]"
                )
            else:
                owner, value = known[matches[0]]
                guess, self.paths[name] = current(value).detach(), matches[0]
                if not isinstance(owner, Part):
                    self.mapped.add(matches[0].partition(".")[0])
                elif guess.ndim != settings_of(owner).get(matches[0].rpartition(".")[2], (guess.ndim,))[0]:
                    raise InputError(
                        f"{name} has shape {tuple(guess.shape)}: give it the shape of one experiment's value"
                    )
            self.shapes[name] = guess.shape
            guesses.append(
                (checked(name, guess, "positive").log() if name in positive else guess).flatten().double()
            )
        self.guess = torch.cat([guess.cpu() for guess in guesses])

    def ends(self, bounds: Mapping[str, Sequence[float | None]]) -> Tensor:
        """`(2, parameters)`: their lower and upper bounds as the state holds them, NaN where open."""
        for name, pair in bounds.items():
            if chosen("a parameter of bounds", name, self.shapes) and len(pair) != 2:
                raise InputError(
                    f"the bounds of {name} are {pair}: give (lower, upper), with None for an open end"
                )
        columns = []
        for name, shape in self.shapes.items():
            pair: Any = open_ended("bounds", list(bounds.get(name, (None, None))))
            columns.append(
                (pair.log() if name in self.positive else pair).double()[:, None].expand(2, math.prod(shape))
            )
        return torch.cat(columns, 1)

    def split(self, z: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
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

    def call(self, part: str, module: Any, x: Tensor, values: dict[str, Tensor]) -> Tensor:
        own = {
            path.partition(".")[2]: values[name]
            for name, path in self.paths.items()
            if path.startswith(f"{part}.")
        }
        if part not in self.mapped:
            return call(part, replaced(module, own) if own else module, x)
        rows = {path: value.reshape((-1, *value.shape[x.ndim - 1 :])) for path, value in own.items()}
        states = x.reshape(-1, x.shape[-1])

        def one(x: Tensor, values: dict[str, Tensor]) -> Tensor:
            return call(part, replaced(module, values), x)

        try:
            mapped = torch.vmap(one)(states, rows)
        except (
            RuntimeError,
            InputError,
        ):  # It leaves torch, or branches on its input. A true fault recurs in the loop.
            mapped = torch.stack(
                [one(x, {path: v[k] for path, v in rows.items()}) for k, x in enumerate(states)]
            )
        return mapped.reshape(*x.shape[:-1], -1)


class _Dynamics(nn.Module):
    def __init__(self, dynamics: Any, layout: _Layout) -> None:
        super().__init__()
        self.dynamics, self._layout = dynamics, layout

    def forward(self, z: Tensor) -> Tensor:
        x = self._layout.call("dynamics", self.dynamics, *self._layout.split(z))
        return torch.cat([x, z[..., self._layout.size :].expand(*x.shape[:-1], -1)], dim=-1)


class _Observe(nn.Module):
    predictors: Tensor | None

    def __init__(
        self, observe: Any, layout: _Layout, predictors: Tensor | None, geometry: Geometry | None
    ) -> None:
        super().__init__()
        self.observe, self._layout, self._geometry = observe, layout, geometry
        self.register_buffer("predictors", predictors)

    def forward(self, z: Tensor) -> Tensor:
        x, values = self._layout.split(z)
        predicted = self._layout.call("observe", self.observe, x, values)
        if self.predictors is None:
            return predicted
        if len(self.predictors) != predicted.shape[-1]:
            raise InputError(
                f"bias has {len(self.predictors)} rows for {predicted.shape[-1]} observations: give one each"
            )
        return predicted + apply(self.predictors.to(z), values["bias"])

    @property
    def operator(self) -> Any:
        return self.observe

    def locate(self, geometry: Geometry) -> Any:
        return locate(self.observe, self._geometry or geometry)
