"""What holds of every belief, whatever step made it: masked cells stay as they were, and variables within bounds."""

from typing import Any, TypeVar

import torch
from torch import Tensor

from torchda.beliefs import Belief, Ensemble
from torchda.bounds import Bounds, turned, within
from torchda.system import System, held

B = TypeVar("B", bound=Belief)


def constrained(system: System, new: B, old: Belief, recentre: bool) -> B:
    """With the masked cells of `old` and within the bounds, also in what it has smoothed.

    With `recentre`, angles get a mean from 0 up to their period. A smoother must not have such jumps.
    """
    geometry, bounds = system.geometry, system.bounds
    if bounds is None and (geometry is None or geometry.wet is None or new is old):
        return new
    names = [
        name
        for name in (("members", "control") if isinstance(new, Ensemble) else ("mean",))
        if hasattr(new, name)
    ]
    parts: dict[str, Any] = {name: getattr(new, name) for name in names}
    if bounds is not None:
        if bounds.periodic:
            parts = _unwrapped(bounds, new, parts, recentre)
        before, parts = parts[names[0]], {name: within(bounds, x) for name, x in parts.items()}
        if new.analysed:
            outside = (parts[names[0]] - before).abs() > 0
            count = outside.flatten(len(new.batch_shape)).sum(-1) + new.diagnostics.get("projected", 0)
            parts["diagnostics"] = new.diagnostics | {"projected": count}
    parts |= {name: held(geometry, parts[name], getattr(old, name)) for name in names}
    return new.replace(smoothed=tuple(constrained(system, own, old, False) for own in new.smoothed), **parts)


def _unwrapped(bounds: Bounds, belief: Belief, parts: dict[str, Tensor], recentre: bool) -> dict[str, Tensor]:
    if "members" in parts:
        members, period = parts["members"], bounds.period.to(parts["members"])
        phases = members.detach() * (2 * torch.pi / period)
        centre = torch.atan2(phases.sin().sum(-2), phases.cos().sum(-2)) * (period / (2 * torch.pi))
        centre = (centre - turned(bounds, centre, parts.get("control", members[..., 0, :]))).unsqueeze(-2)
        parts = parts | {"members": members - turned(bounds, members, centre)}
    if not recentre:
        return parts
    shift = turned(bounds, belief.replace(**parts).mean)
    return {name: x - (shift.unsqueeze(-2) if name == "members" else shift) for name, x in parts.items()}
