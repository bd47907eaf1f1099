"""Random rotations of an ensemble, and how a method tells a wrapper which one it applied."""

from typing import Any

from torch import Tensor

from torchda.numerics.ensemble.transform import rotate
from torchda.observations.observation import Observation, where_observed

# A wrapper that must pair each analysis member with its forecast puts this key in the belief's memory, and takes it
# out again after the analysis.
ROTATION = "rotation"


def rotate_members(members: Tensor, noise: Tensor) -> Tensor:
    """Rotate the anomalies of `members` `(..., N, n)` as the normal `noise` `(..., N - 1, N - 1)` decides."""
    mean = members.mean(-2, keepdim=True)
    return mean + rotate(members - mean, noise)


def report_rotation(memory: dict[str, Any], noise: Tensor, obs: Observation) -> None:
    """Write the `noise` of an analysis's rotation to the `memory`, if a wrapper has asked for it.

    It is zero for the experiments that have none of the observations, whose members stay as they are.
    """
    if ROTATION in memory:
        memory[ROTATION] = where_observed(obs, noise, 0.0, 2)
