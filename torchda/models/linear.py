"""Linear maps, as dynamics or as observation operators."""

import math

from torch import Tensor

from torchda.errors import InputError
from torchda.localization.geometry import Geometry, get_coordinates
from torchda.numerics.linalg import apply
from torchda.runtime.cache import compute_cached
from torchda.settings import Part, PerCycle, Setting, read_current, read_like


class Linear(Part):
    """The map :math:`x \\mapsto M x + G u`. Put what changes with time in `PerCycle`.

    Args:
        matrix: :math:`M`, `(..., m, n)`.
        control: :math:`u`, `(..., k)`.
        control_matrix: :math:`G`, `(..., m, k)`; the identity by default.
    """

    matrix: Tensor
    control: Tensor | None
    control_matrix: Tensor | None

    def __init__(
        self, matrix: Setting, *, control: Setting | None = None, control_matrix: Setting | None = None
    ) -> None:
        super().__init__()
        if control is None and control_matrix is not None:
            raise InputError("control_matrix has nothing to act on: give control= too")
        self.register_setting("matrix", matrix, dims=2)
        self.register_setting("control", control, dims=1)
        self.register_setting("control_matrix", control_matrix, dims=2)
        if not isinstance(matrix, PerCycle):
            _check_shape("matrix", read_current(self.matrix), None)

    def forward(self, x: Tensor) -> Tensor:
        x = apply(_check_shape("matrix", read_like(self.matrix, x), x), x)
        if self.control is None:
            return x
        forcing = read_like(self.control, x)
        if self.control_matrix is not None:
            forcing = forcing if forcing.ndim else forcing[None]
            forcing = apply(
                _check_shape("control_matrix", read_like(self.control_matrix, x), forcing), forcing
            )
        if forcing.shape[-1:] not in ((), (1,), x.shape[-1:]):
            raise InputError(
                f"control gives {forcing.shape[-1]} values for {x.shape[-1]} variables: "
                "make them agree, and put a control that changes with time in PerCycle"
            )
        return x + forcing

    def _tangent(self, x: Tensor, rows: Tensor) -> Tensor:
        return apply(read_like(self.matrix, x), rows).expand(len(rows), *x.shape[:-1], -1)

    def locate(self, geometry: Geometry) -> Tensor:
        """The location of each row as an observation: that of the one variable it reads, or NaN for a mean."""

        def compute() -> Tensor:
            matrix = read_current(self.matrix)
            reads = (matrix != 0).reshape(-1, *matrix.shape[-2:]).any(0).cpu()
            fields = matrix[..., : len(get_coordinates(geometry))].unflatten(-1, (geometry.variables, -1))
            uniform = (fields == fields[..., :1]).flatten(-2).all(-1).reshape(-1, len(reads)).all(0).cpu()
            if ((reads.sum(-1) > 1) & ~uniform).any():
                raise InputError(
                    "a row of the observation matrix reads several variables, so localization cannot place it: "
                    "wrap the operator in Located(operator, locations)"
                )
            locations = get_coordinates(geometry)[reads.byte().argmax(-1)]
            return locations.masked_fill((reads.sum(-1) > 1).unsqueeze(-1), math.nan).squeeze(-1)

        return compute_cached(self, geometry, compute)


def _check_shape(name: str, matrix: Tensor, x: Tensor | None) -> Tensor:
    if matrix.ndim < 2 or (x is not None and matrix.shape[-1] != x.shape[-1]):
        columns = "columns" if x is None else x.shape[-1]
        raise InputError(f"{name} has shape {tuple(matrix.shape)}: give (..., rows, {columns})")
    return matrix
