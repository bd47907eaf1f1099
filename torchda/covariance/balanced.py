"""Multivariate covariances as a chain of horizontal, vertical and balance transforms."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchda.covariance.base import (
    Covariance,
    compute_variances,
    is_independent,
    require_covariance,
    require_size,
)
from torchda.covariance.spatial import (
    Spatial,
    expand_over_grid,
    is_periodic,
    list_spatial_axes,
    split_into_fields,
)
from torchda.covariance.spectral import Spectral, is_homogeneous
from torchda.errors import InputError
from torchda.localization.geometry import Geometry
from torchda.numerics import linalg
from torchda.numerics.autodiff.derivatives import make_differentiable
from torchda.runtime.cache import compute_cached
from torchda.runtime.user_code import call_user_function
from torchda.settings import PerCycle, Setting, check_integer, read_current, read_like

_VALUES_PER_CHUNK = 2**21


class Balanced(Spatial):
    r"""The control-variable transform of Barker et al. (2004).

    .. math:: U = U_p U_v U_h

    The state is a flattened `(fields, levels, sites)` array, so the geometry has
    `V = fields * levels` variables. :math:`U_p` is the identity plus a balanced part, given by at most one of
    `regression`, `kernels` and `balance`.

    Args:
        geometry: Of the state.
        horizontal: :math:`U_h U_h^T`, the covariance of the vertical modes of the unbalanced fields, size `n`.
        vertical: :math:`U_v`, `(..., fields, levels, levels)`, with a scaled mode in each column.
        regression: `(..., V, V)`. Entry `(i, j)` adds unbalanced variable `j` to variable `i` at each site.
        kernels: `(..., V, V, *grid.shape)`, on a periodic grid. Entry `(i, j)` is the response of variable `i`
            to a unit of `j` at the first site: the inverse FFT of a regression per wavenumber.
        balance: A linear function from the `leading` variables `(..., leading * sites)` to the balanced part of
            all the others, such as `h -> (u, v)`. With `leading=None` it is the whole of :math:`U_p`.
        adjoint: The transpose of `balance`; by automatic differentiation if not given.
        leading: The number of variables that `balance` takes.
        homogeneous: Declares that `balance` is the same at every site of a periodic grid. With a homogeneous
            `Spectral`, the variances then take `V` products and not `n`.
    """

    geometry: Any
    vertical: Any
    regression: Any
    kernels: Any

    def __init__(
        self,
        geometry: Geometry,
        horizontal: Covariance,
        *,
        vertical: Setting | None = None,
        regression: Setting | None = None,
        kernels: Setting | None = None,
        balance: Callable[[Tensor], Tensor] | None = None,
        adjoint: Callable[[Tensor], Tensor] | None = None,
        leading: int | None = 1,
        homogeneous: bool = False,
    ) -> None:
        super().__init__(geometry)
        self.horizontal = require_covariance("horizontal", horizontal)
        require_size(horizontal, "horizontal", geometry.size)
        if sum(part is not None for part in (regression, kernels, balance)) > 1:
            raise InputError("Balanced has several balances: give one of regression=, kernels= and balance=")
        if (kernels is not None or homogeneous) and not is_periodic(geometry):
            raise InputError("kernels= and homogeneous= need a periodic grid: give regression= or balance=")
        if (balance is not None or adjoint is not None) and not callable(balance):
            raise InputError(f"balance={type(balance).__name__} is not valid: give a linear function")
        variables, grid = geometry.variables, self.geometry.shape if kernels is not None else ()
        if balance is not None and leading is not None and check_integer("leading", leading) >= variables:
            raise InputError(f"leading={leading} leaves nothing to balance: give fewer than {variables}")
        self.balance, self.adjoint, self.leading, self.homogeneous = balance, adjoint, leading, homogeneous
        self.register_setting("vertical", vertical, dims=3)
        self.register_setting("regression", regression, dims=2)
        self.register_setting("kernels", kernels, dims=2 + len(grid))
        for name, wanted in (("regression", (variables,) * 2), ("kernels", (variables, variables, *grid))):
            if (shape := self._get_setting_shape(name)) is not None and shape[-len(wanted) :] != wanted:
                raise InputError(f"{name} has shape {shape}: end it in {wanted}")
        if (shape := self._get_setting_shape("vertical")) is not None:
            if len(shape) < 3 or shape[-1] != shape[-2] or shape[-3] * shape[-2] != variables:
                raise InputError(
                    f"vertical has shape {shape}: give (fields, levels, levels), with {variables} variables in all"
                )

    def control_size(self, size: int) -> int:
        return self.horizontal.control_size(size)

    def sqrt(self, v: Tensor) -> Tensor:
        x = self._mix(self.horizontal.sqrt(v), transpose=False)
        if self.balance is None:
            return x
        self._check_balance(x)
        x = self._expand_to_batch(x)
        if self.leading is None:
            return call_user_function("balance", self.balance, x)
        first, rest = x.tensor_split([self._balance_input_size], dim=-1)
        return torch.cat([first, rest + call_user_function("balance", self.balance, first)], dim=-1)

    def sqrt_adjoint(self, x: Tensor) -> Tensor:
        require_size(self, "Balanced", x.shape[-1])
        if self.balance is not None:
            self._check_balance(x)
            x = self._expand_to_batch(x)
            if self.leading is None:
                x = self._apply_balance_adjoint(x)
            else:
                first, rest = x.tensor_split([self._balance_input_size], dim=-1)
                x = torch.cat([first + self._apply_balance_adjoint(rest), rest], dim=-1)
        return self.horizontal.sqrt_adjoint(self._mix(x, transpose=True))

    @property
    def _balance_input_size(self) -> int:
        return self.size if self.leading is None else self.leading * self.size // self.geometry.variables

    def _get_setting_shape(self, name: str) -> tuple[int, ...] | None:
        value = getattr(self, name)
        return None if value is None or isinstance(value, PerCycle) else tuple(read_current(value).shape)

    def _expand_to_batch(self, x: Tensor) -> Tensor:
        batch = compute_cached(self, "batch", lambda: self.batch_shape)
        return x.expand(*np.broadcast_shapes(batch, x.shape[:-1]), -1) if batch else x

    def _form_mixing_matrix(self, x: Tensor) -> Tensor:
        """The vertical transform and the regression as one matrix, or one per wavenumber `(..., V, V, k)`."""

        def compute() -> Tensor:
            matrix = identity = linalg.eye(self.geometry.variables, x)
            if self.vertical is not None:
                modes = read_like(self.vertical, x)
                blocks = torch.einsum("...fij,fg->...figj", modes, linalg.eye(modes.shape[-3], x))
                matrix = blocks.flatten(-4, -3).flatten(-2)
            if self.regression is not None:
                return (identity + read_like(self.regression, x)) @ matrix
            if self.kernels is None:
                return matrix
            dims = list_spatial_axes(self.geometry.shape)
            spectra = torch.fft.rfftn(read_like(self.kernels, x), dim=dims).flatten(dims[0])
            gains = spectra + identity.unsqueeze(-1)
            return torch.einsum("...ijk,...jl->...ilk", gains, matrix.to(gains.dtype)).contiguous()

        return compute_cached(self, ("mixing", x.dtype, x.device), compute)

    def _mix(self, x: Tensor, transpose: bool) -> Tensor:
        """Apply the vertical transform and the regression, or their transpose, to `x` `(..., n)`."""
        if self.kernels is None:
            if self.vertical is None and self.regression is None:
                return x
            matrix = self._form_mixing_matrix(x)
            return ((matrix.mT if transpose else matrix) @ split_into_fields(self, x)).flatten(-2)
        shape, gains = self.geometry.shape, self._form_mixing_matrix(x)
        waves = torch.fft.rfftn(split_into_fields(self, x, shape), shape)
        gains = gains.transpose(-3, -2).conj() if transpose else gains
        mixed = (gains * waves.flatten(-len(shape)).unsqueeze(-3)).sum(-2)
        fields = torch.fft.irfftn(mixed.unflatten(-1, waves.shape[-len(shape) :]), shape)
        return fields.flatten(-len(shape) - 1)

    def _apply_balance_adjoint(self, y: Tensor) -> Tensor:
        if self.adjoint is not None:
            return call_user_function("adjoint", self.adjoint, y)
        assert self.balance is not None
        tracked = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.enable_grad():
            y = y.clone() if y.is_inference() else y
            origin = make_differentiable(y.new_zeros(*y.shape[:-1], self._balance_input_size))
            image = call_user_function("balance", self.balance, origin)
            if not image.requires_grad:
                raise InputError("balance cannot be differentiated: write it in torch, or give adjoint=")
            return torch.autograd.grad(image, origin, y, create_graph=tracked)[0]

    def _check_balance(self, x: Tensor) -> None:
        """Test the user's functions once. The entry holds them, so that no others can take their identities."""

        def test() -> tuple[Any, Any]:
            self._test_balance(x)
            return self.balance, self.adjoint

        compute_cached(self, "checked", test, depends_on=[id(self.balance), id(self.adjoint)])

    @torch.no_grad()
    def _test_balance(self, x: Tensor) -> None:
        """Check on a test vector that `balance` is linear and has the right shape, and that `adjoint` fits it."""
        assert self.balance is not None
        probe = torch.arange(1, self._balance_input_size + 1, device=x.device).to(x).square().sin()
        probe = self._expand_to_batch(probe)
        image = self.balance(probe.clone())
        wanted = (*probe.shape[:-1], self.size - self._balance_input_size or self.size)
        if not isinstance(image, Tensor) or image.shape != wanted:
            got = f"shape {tuple(image.shape)}" if isinstance(image, Tensor) else f"a {type(image).__name__}"
            raise InputError(f"balance gives {got}: return one tensor {wanted}, with the fields concatenated")
        tolerance, energy = torch.finfo(x.dtype).eps ** 0.5, image.square().sum()
        nonlinearity = call_user_function("balance", self.balance, -2 * probe) + 2 * image
        if not nonlinearity.norm() <= tolerance * energy.sqrt():
            raise InputError("balance is not linear: give its linearisation, which acts on increments")
        if self.adjoint is not None:
            back = call_user_function("adjoint", self.adjoint, image)
            if back.shape != probe.shape or not ((back * probe).sum() - energy).abs() <= tolerance * energy:
                raise InputError("adjoint is not the transpose of balance: correct it, or leave it out")

    def _diagonal(self, x: Tensor) -> Tensor:
        horizontal, variables = self.horizontal, self.geometry.variables
        same_variables = isinstance(horizontal, Spatial) and horizontal.geometry.variables == variables
        uncoupled = is_independent(horizontal) or (same_variables and not isinstance(horizontal, Balanced))
        if self.balance is None and self.kernels is None and uncoupled:
            return expand_over_grid(
                self,
                self._form_mixing_matrix(x).square()
                @ split_into_fields(self, compute_variances(horizontal, x)),
            )
        ones = (1,) * len(self.batch_shape)

        def sum_squared_columns(columns: Tensor, size: int) -> Tensor:
            total = x.new_zeros(())
            for chunk in columns.split(max(1, _VALUES_PER_CHUNK // size)):
                units = (chunk.unsqueeze(-1) == torch.arange(size, device=x.device)).to(x)
                total = total + self.sqrt(units.reshape(-1, *ones, size)).square().sum(0)
            return total

        if (self.balance is None or self.homogeneous) and same_variables and isinstance(horizontal, Spectral):
            grid_shape = getattr(self.geometry, "shape", None)
            if is_homogeneous(horizontal) and horizontal.geometry.shape == grid_shape:
                firsts = torch.arange(0, self.size, self.size // variables, device=x.device)
                return expand_over_grid(
                    self,
                    split_into_fields(self, sum_squared_columns(firsts, self.size)).sum(-1, keepdim=True),
                )
        size = self.control_size(self.size)
        return sum_squared_columns(torch.arange(size, device=x.device), size)
