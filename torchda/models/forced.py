"""Models with known inputs."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchda.errors import InputError
from torchda.numerics.integrators import Stepper
from torchda.runtime.user_code import ModelWrapper, call_user_function, is_builtin
from torchda.settings import PerCycle, broadcast_batches, check_values, copy_with
from torchda.torch_internals import get_children

M = TypeVar("M", bound=nn.Module)


class Forced(ModelWrapper):
    """A model with known inputs for each cycle, such as rain, a control, or the hour and the season.

    It serves as the dynamics, as a tendency, as an observation operator or as a model noise that depends on the
    state. The model gets the cycle's inputs as its last argument: `model(x, u)`, or `model(t, x, u)` within an
    integrator that has `times`. They have the state's dtype, device and leading dimensions, `(..., k)`.

    Args:
        model: A function or a module.
        inputs: `(..., T, k)`, laid out like `y`, or `(T,)` for a single input. Leading dimensions are experiments.
            In the dynamics, row k takes the state from time k to k + 1. A `PerCycle` serves too. Training data may
            bring inputs of their own, which take the place of these.
    """

    _added_arguments = ("u",)

    def __init__(self, model: Callable[..., Any], inputs: Tensor | PerCycle) -> None:
        super().__init__(model)
        if isinstance(model, Stepper) and is_builtin(model, method="forward"):
            raise InputError(
                f"{type(model).__name__} takes no inputs: put Forced inside it, around the function that does"
            )
        rows = inputs if isinstance(inputs, PerCycle) else PerCycle(_Rows(inputs))
        self.register_setting("inputs", rows, dims=1)

    def forward(self, *arguments: Tensor) -> Any:
        *others, x = arguments
        u = torch.atleast_1d(self.read_setting("inputs", x))
        batch = broadcast_batches({"the states": x.shape[:-1], "the inputs": u.shape[:-1]})
        return call_user_function("model", self.model, *others, x.expand(*batch, -1), u.expand(*batch, -1))


class _Rows(nn.Module):
    """The row of the `inputs` for a cycle, where the first is that of cycle `start`. Data are not in a `state_dict`."""

    def __init__(self, inputs: Any, start: int = 0) -> None:
        super().__init__()
        values = check_values("inputs", inputs)
        if values.ndim == 0:
            raise InputError("inputs is a single number: give a row for each cycle, (..., T, k)")
        self.start = start
        if isinstance(values, nn.Parameter):
            self.values = values
        else:
            self.register_buffer("values", values, persistent=False)

    def forward(self, cycle: int) -> Tensor:
        rows = self.values.unsqueeze(-1) if self.values.ndim == 1 else self.values
        if cycle - self.start >= rows.shape[-2]:
            raise InputError(
                f"inputs has shape {tuple(self.values.shape)}, and cycle {cycle} needs a row: "
                "give one for each cycle, (..., T, k)"
            )
        return rows[..., max(0, cycle - self.start), :]  # The batch shape is read from cycle 0.


def replace_inputs(module: M, inputs: Tensor, start: int) -> M:
    """A shallow copy of a method whose `Forced` parts have these `inputs` `(..., T, k)`, from cycle `start` on."""
    rows = PerCycle(_Rows(inputs, start))
    own = [part.inputs for part in module.modules() if isinstance(part, Forced)]
    if not own:
        raise InputError("the data have inputs, which no part of the system takes: wrap the model in Forced")
    if not all(_are_same_inputs(own[0], other) for other in own[1:]):
        raise InputError(
            "the data have one set of inputs, and the system's Forced parts have different ones: "
            "give each part all the inputs, and let it pick its columns"
        )

    def replace(part: Any) -> Any:
        children = {} if part is None or isinstance(part, PerCycle) else get_children(part)
        changes = {name: new for name, child in children.items() if (new := replace(child)) is not child}
        changes |= {"inputs": rows} if isinstance(part, Forced) else {}
        return copy_with(part, changes) if changes else part

    if (replaced := replace(module)) is module:
        raise InputError(
            "the data's inputs do not reach a Forced within a PerCycle: put the Forced outside it"
        )
    return replaced


def _are_same_inputs(a: Any, b: Any) -> bool:
    """Whether two `PerCycle`s of inputs are one object, or were made from equal tensors."""
    both_rows = isinstance(a.values, _Rows) and isinstance(b.values, _Rows)
    return a is b or (both_rows and torch.equal(a.values.values, b.values.values))
