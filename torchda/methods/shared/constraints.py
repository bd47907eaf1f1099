"""What holds of every belief, whatever step made it: masked cells stay as they were, and variables within bounds."""

from typing import Any, TypeVar

from torch import Tensor

from torchda.beliefs import Belief, Ensemble, Particles
from torchda.numerics.angles import count_turns
from torchda.state_space import StateSpace, get_space
from torchda.system import System

B = TypeVar("B", bound=Belief)


def constrain_belief(system: System, new: B, old: Belief, recentre: bool) -> B:
    """The belief `new` within the bounds and with the masked cells of `old`, also in what it has smoothed.

    With `recentre`, angles get a mean from 0 up to their period. A smoother must not have such jumps.
    """
    space = get_space(system)
    if space.is_euclidean or (space.bounds is None and new is old):
        return new
    names = [
        name
        for name in (("members", "control") if isinstance(new, Ensemble) else ("mean",))
        if hasattr(new, name)
    ]
    states = {name: getattr(new, name) for name in names}
    if space.has_angles:
        states = _unwrap_angles(space, new, states, recentre)
    changes: dict[str, Any] = {name: space.constrain(x, getattr(old, name)) for name, x in states.items()}
    if space.bounds is not None and new.analysed:
        (lower, upper), x = space.ends(states[names[0]]), states[names[0]]
        count = ((x < lower) | (x > upper)).flatten(len(new.batch_shape)).sum(-1)
        changes["diagnostics"] = new.diagnostics | {"projected": count + new.diagnostics.get("projected", 0)}
    return new.replace(
        smoothed=tuple(constrain_belief(system, earlier, old, False) for earlier in new.smoothed), **changes
    )


def _unwrap_angles(
    space: StateSpace, belief: Belief, states: dict[str, Tensor], recentre: bool
) -> dict[str, Tensor]:
    """The `states` of a belief, by name, with its members on one side of each angle's cut."""
    if "members" in states:
        weights = belief.log_weights.exp().unsqueeze(-1) if isinstance(belief, Particles) else None
        states = states | {"members": space.unwrap_members(states["members"], weights, states.get("control"))}
    if not recentre:
        return states
    mean = belief.replace(**states).mean
    turns = count_turns(mean, space.periods(mean))
    return {name: x - (turns.unsqueeze(-2) if name == "members" else turns) for name, x in states.items()}
