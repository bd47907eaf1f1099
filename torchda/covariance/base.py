"""What every covariance can do, and the two ways of combining any of them."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchda.errors import InputError
from torchda.numerics.linalg import concatenate, eye, safe_sqrt
from torchda.numerics.random import Generators, draw
from torchda.settings import Part, Setting, broadcast_batches, copy_with, list_batch_shapes, read_like
from torchda.torch_internals import get_children


class Covariance(Part):
    """A covariance :math:`C = U U^T` that need not be held as a matrix.

    A subclass gives `size`, `sqrt` and `sqrt_adjoint`, and `control_size` if :math:`U` is not square.
    Vectors are `(..., n)`, and their leading dimensions broadcast with those of the settings.
    `0.5 * B` and `B + C` are covariances too.
    """

    _gappy = False  # Whether its own setting may hold NaN, which only observation errors can.

    @property
    def size(self) -> int | None:
        """`n`, or None for a covariance that fits any size."""
        return None

    @property
    def batch_shape(self) -> torch.Size:
        return broadcast_batches(list_batch_shapes(self))

    def control_size(self, size: int) -> int:
        """The length of the vectors that `sqrt` takes, for vectors of `size` out."""
        return size

    def sqrt(self, v: Tensor) -> Tensor:
        """:math:`U v`."""
        raise NotImplementedError

    def sqrt_adjoint(self, x: Tensor) -> Tensor:
        """:math:`U^T x`."""
        raise NotImplementedError

    def forward(self, x: Tensor) -> Tensor:
        """:math:`C x`."""
        return self.sqrt(self.sqrt_adjoint(x))

    def dense(self, size: int | None = None, *, like: Tensor | None = None) -> Tensor:
        """The matrix `(..., n, n)`, in the dtype and on the device of `like`, or else its own."""
        return self._dense(self._make_template(size, like))

    def diagonal(self, size: int | None = None, *, like: Tensor | None = None) -> Tensor:
        """The variances `(..., n)`, in the dtype and on the device of `like`, or else its own."""
        return self._diagonal(self._make_template(size, like))

    def sample(
        self,
        shape: Sequence[int] = (),
        size: int | None = None,
        *,
        generator: torch.Generator | None = None,
        like: Tensor | None = None,
    ) -> Tensor:
        """Draws from :math:`N(0, C)`, `(*shape, *batch_shape, n)`."""
        x = self._make_template(size, like)
        return self.sqrt(draw(generator, x, (*shape, *self.batch_shape), self.control_size(x.shape[-1])))

    def __add__(self, other: "Covariance") -> "Covariance":
        return Sum(self, other)

    def __mul__(self, factor: Setting) -> "Covariance":
        return Scaled(self, factor)

    __rmul__ = __mul__

    # In the methods below, `x` only gives the size, the dtype and the device.

    @property
    def _independent(self) -> bool:
        return False

    def _dense(self, x: Tensor) -> Tensor:
        return self(self._list_unit_vectors(x.shape[-1], x)).movedim(0, -2)

    def _rows(self, x: Tensor) -> Tensor:
        """The transposed square root :math:`U^T` as a matrix, `(..., k, n)`."""
        return self.sqrt(self._list_unit_vectors(self.control_size(x.shape[-1]), x)).movedim(0, -2)

    def _diagonal(self, x: Tensor) -> Tensor:
        return self._rows(x).square().sum(-2)

    def _list_unit_vectors(self, size: int, x: Tensor) -> Tensor:
        """The unit vectors along a first axis, `(size, 1, ..., 1, size)`, to broadcast with the batch."""
        return eye(size, x).reshape(size, *(1,) * len(self.batch_shape), size)

    def _zeroed(self) -> dict[str, Tensor]:
        """The settings of this part that hold NaN, by name, with each NaN replaced by zero."""
        return {}

    def _make_template(self, size: int | None, like: Tensor | None) -> Tensor:
        """An empty vector `(n,)` that carries the size, the dtype and the device of a result."""
        size = size or self.size or (like.shape[-1] if like is not None and like.ndim else None)
        if size is None:
            raise InputError(f"this {type(self).__name__} fits any size: give size=")
        require_size(self, type(self).__name__, size)
        if like is not None:
            return like.new_empty(size)
        tensors = [tensor for tensor in (*self.parameters(), *self.buffers()) if tensor.is_floating_point()]
        single = tensors and all(tensor.dtype == torch.float32 for tensor in tensors)
        return torch.empty(
            size,
            dtype=torch.float32 if single else torch.float64,
            device=tensors[0].device if tensors else "cpu",
        )


# What the library asks of a covariance. `x` only gives the size, the dtype and the device.


def form_matrix(covariance: Covariance, x: Tensor) -> Tensor:
    """The covariance as a matrix `(..., n, n)`."""
    return covariance._dense(x)  # noqa: SLF001 (a hook)


def compute_variances(covariance: Covariance, x: Tensor) -> Tensor:
    """The diagonal of the covariance, `(..., n)`."""
    return covariance._diagonal(x)  # noqa: SLF001 (a hook)


def form_root_rows(covariance: Covariance, x: Tensor) -> Tensor:
    """The transposed square root `(..., k, n)`: `rowsᵀ rows` is the covariance."""
    return covariance._rows(x)  # noqa: SLF001 (a hook)


def is_independent(covariance: Covariance) -> bool:
    """Whether the covariance is known to be diagonal."""
    return covariance._independent  # noqa: SLF001 (a hook)


def draw_like(covariance: Covariance, x: Tensor, generator: Generators, *, members: bool = False) -> Tensor:
    """A draw for each state `(..., n)`, or for each member of `(..., N, n)`."""
    size = covariance.control_size(x.shape[-1])
    if not members:
        return covariance.sqrt(draw(generator, x, x.shape[:-1], size))
    return covariance.sqrt(draw(generator, x, x.shape[:-2], x.shape[-2], size).movedim(-2, 0)).movedim(0, -2)


def fill_missing_errors(covariance: Covariance, x: Tensor) -> tuple["Covariance", Tensor | None]:
    """The covariance with its NaN entries set to zero, and a mask `(..., n)` of the missing errors, or None."""
    zeroed: dict[str, Any] = {}
    unguarded: dict[str, Any] = {}
    for path, part in covariance.named_modules():
        if isinstance(part, Covariance) and (changes := part._zeroed()):  # noqa: SLF001 (a hook)
            prefix = f"{path}." if path else ""
            unguarded[f"{prefix}_gappy"] = False
            zeroed |= {prefix + name: value for name, value in changes.items()}
    if not zeroed:
        return covariance, None
    filled = copy_with(covariance, zeroed | unguarded)
    return filled, compute_variances(copy_with(covariance, unguarded), x).isnan()


def require_size(covariance: Covariance, name: str, size: int) -> None:
    if covariance.size not in (None, size):
        raise InputError(f"{name} has size {covariance.size} where {size} is needed: make the sizes agree")


def refuse_gaps(covariance: Covariance, name: str) -> None:
    """Raise if a setting of the covariance holds NaN, which is allowed only in observation errors."""
    if covariance._gappy and covariance._zeroed():  # noqa: SLF001 (a hook)
        raise InputError(f"{name} holds nan, which only obs_noise may: give a finite number everywhere")


def require_covariance(name: str, value: object, *, gaps: bool = False) -> Covariance:
    """`value`, if it is a covariance; with `gaps`, one in which errors may be missing."""
    if not isinstance(value, Covariance):
        raise InputError(
            f"{name} is a {type(value).__name__}, not a covariance: "
            "give Diagonal(std=...), Diagonal(variance=...) or Dense(matrix)"
        )
    if not gaps and name != "obs_noise":
        for part in value.modules() if get_children(value) else (value,):
            if isinstance(part, Covariance):
                refuse_gaps(part, name)
    return value


class Scaled(Covariance):
    """`factor` times a covariance. The factor may be batched or trained."""

    def __init__(self, covariance: Covariance, factor: Setting) -> None:
        super().__init__()
        self.covariance = require_covariance("covariance", covariance, gaps=True)
        self.register_setting("factor", factor, "non-negative")

    @property
    def size(self) -> int | None:
        return self.covariance.size

    @property
    def _independent(self) -> bool:
        return is_independent(self.covariance)

    def control_size(self, size: int) -> int:
        return self.covariance.control_size(size)

    def sqrt(self, v: Tensor) -> Tensor:
        return safe_sqrt(read_like(self.factor, v, 1)) * self.covariance.sqrt(v)

    def sqrt_adjoint(self, x: Tensor) -> Tensor:
        return safe_sqrt(read_like(self.factor, x, 1)) * self.covariance.sqrt_adjoint(x)

    def forward(self, x: Tensor) -> Tensor:
        return read_like(self.factor, x, 1) * self.covariance(x)

    def _dense(self, x: Tensor) -> Tensor:
        return read_like(self.factor, x, 2) * form_matrix(self.covariance, x)

    def _diagonal(self, x: Tensor) -> Tensor:
        return read_like(self.factor, x, 1) * compute_variances(self.covariance, x)


class Sum(Covariance):
    """A sum of covariances. Its control vector holds theirs, one after the other."""

    def __init__(self, *terms: Covariance) -> None:
        super().__init__()
        self.terms = nn.ModuleList(require_covariance("a term of the sum", term, gaps=True) for term in terms)
        if len({term.size for term in terms} - {None}) > 1 or not terms:
            raise InputError(f"the terms have sizes {[term.size for term in terms]}: give terms of one size")

    @property
    def _terms(self) -> list[Covariance]:
        return list(self.terms)  # type: ignore[arg-type]

    @property
    def size(self) -> int | None:
        return next((term.size for term in self._terms if term.size), None)

    @property
    def _independent(self) -> bool:
        return all(is_independent(term) for term in self._terms)

    def control_size(self, size: int) -> int:
        return sum(term.control_size(size) for term in self._terms)

    def sqrt(self, v: Tensor) -> Tensor:
        size = self.size or v.shape[-1] // self.control_size(1)
        parts = v.split([term.control_size(size) for term in self._terms], dim=-1)
        return _add_all([term.sqrt(part) for term, part in zip(self._terms, parts, strict=True)])

    def sqrt_adjoint(self, x: Tensor) -> Tensor:
        return concatenate([term.sqrt_adjoint(x) for term in self._terms])

    def forward(self, x: Tensor) -> Tensor:
        return _add_all([term(x) for term in self._terms])

    def _diagonal(self, x: Tensor) -> Tensor:
        return _add_all([compute_variances(term, x) for term in self._terms])


def _add_all(parts: list[Tensor]) -> Tensor:
    return sum(parts[1:], parts[0])
