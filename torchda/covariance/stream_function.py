"""The covariance of wind, temperature, humidity and surface pressure through the stream function."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchda.covariance.base import Covariance, require_size
from torchda.errors import InputError
from torchda.runtime.cache import compute_cached
from torchda.settings import check_constant, check_constant_tensor, check_integer

CONTROLS = ("stream function", "velocity potential", "temperature", "humidity", "surface pressure")
# Each is held on the grid and this many more points along an axis: psi at corners, the rest at centres.
_HALOS = (3, 2, 0, 0, 0)
_NEGLIGIBLE = 1e-7  # Of the largest eigenvalue of a correlation along one axis.


def compute_gaussian_correlations(points: int, lengths: Tensor) -> Tensor:
    """Gaussian correlation matrices `(len(lengths), points, points)` on a line, for lengths in cells."""
    line = torch.arange(points, dtype=lengths.dtype, device=lengths.device)
    return (-0.5 * ((line[:, None] - line) / lengths[:, None, None]).square()).exp()


def average_to_midpoints(x: Tensor, dim: int) -> Tensor:
    """The means of neighbours along an axis."""
    count = x.shape[dim] - 1
    return (x.narrow(dim, 0, count) + x.narrow(dim, 1, count)) / 2


class _Control(NamedTuple):
    """The horizontal factors of a control variable's modes, padded with zeros to one rank."""

    y: Tensor  # (modes, points, rank)
    x: Tensor
    used: Tensor  # Where the control vector's entries lie in the flattened (modes, rank in y, rank in x).

    def fields(self, v: Tensor) -> Tensor:
        shape = len(self.y), self.y.shape[-1], self.x.shape[-1]
        padded = v.new_zeros(*v.shape[:-1], shape[0] * shape[1] * shape[2]).index_copy(-1, self.used, v)
        rows = torch.einsum("myr,...mrs->...mys", self.y, padded.unflatten(-1, shape))
        return torch.einsum("...mys,mxs->...myx", rows, self.x)

    def adjoint(self, fields: Tensor) -> Tensor:
        rows = torch.einsum("...myx,mxs->...mys", fields, self.x)
        return torch.einsum("myr,...mys->...mrs", self.y, rows).flatten(-3).index_select(-1, self.used)


class StreamFunctionCovariance(Covariance):
    r"""The regional B of Barker et al. (2004) with the regressions of Wu et al. (2002), on a C grid.

    The state holds u `(L, ny, nx + 1)`, v `(L, ny + 1, nx)`, temperature and relative humidity `(L, ny, nx)`
    and surface pressure `(ny, nx)`, flattened, in SI units, with winds along the grid's axes:

    .. math:: u = m (\chi_x - \psi_y), \quad v = m (\chi_y + \psi_x), \quad
        \chi = c \psi + \chi_u, \quad T = G \psi + T_u, \quad p_s = W \psi + p_{s,u}

    The stream function lies at the cells' corners, and enters the regressions as the mean of four. Each
    control variable is a sum of independent vertical modes with the correlation :math:`\exp(-d^2 / 2 l^2)`.
    The statistics are constants: to train or batch an amplitude, multiply the covariance by a factor.

    Args:
        modes: For :math:`\psi`, :math:`\chi_u`, :math:`T_u`, humidity and :math:`p_{s,u}`, a matrix whose
            columns are the vertical modes times their standard deviations. The last has one row.
        lengths: For each of the five, :math:`l` of every mode, in metres.
        potential: :math:`c`, `(L,)`.
        temperature: :math:`G`, `(L, L)`.
        pressure: :math:`W`, `(L,)`.
        shape: `(ny, nx)`.
        spacing: Of the grid, in metres.
        map_u: The map factor :math:`m` at the u points: a number or `(ny, nx + 1)`.
        map_v: That at the v points.
    """

    potential: Tensor
    temperature: Tensor
    pressure: Tensor
    map_u: Tensor
    map_v: Tensor

    def __init__(
        self,
        modes: Sequence[Any],
        lengths: Sequence[Any],
        potential: Any,
        temperature: Any,
        pressure: Any,
        shape: Sequence[int],
        spacing: float,
        map_u: Any = 1.0,
        map_v: Any = 1.0,
    ) -> None:
        super().__init__()
        if len(modes) != len(CONTROLS) or len(lengths) != len(CONTROLS):
            raise InputError(f"modes and lengths need five entries: give those of {', '.join(CONTROLS)}")
        if len(shape) != 2:
            raise InputError(f"shape={tuple(shape)} is not valid: give (ny, nx)")
        self.shape = ny, nx = check_integer("shape", shape[0]), check_integer("shape", shape[1])
        self.spacing = check_constant("spacing", spacing, "positive")
        self.levels = levels = check_constant_tensor("potential", potential).numel()
        self._register_constant("potential", potential, (levels,))
        self._register_constant("temperature", temperature, (levels, levels))
        self._register_constant("pressure", pressure, (levels,))
        for i, rows in enumerate((levels,) * 4 + (1,)):
            count = max(1, check_constant_tensor(f"lengths_{i}", lengths[i], "positive").numel())
            self._register_constant(f"lengths_{i}", lengths[i], (count,))
            self._register_constant(f"modes_{i}", modes[i], (rows, count))
        self.register_buffer("map_u", map_factor("map_u", map_u, (ny, nx + 1)))
        self.register_buffer("map_v", map_factor("map_v", map_v, (ny + 1, nx)))
        self._shapes = [(levels, ny, nx + 1), (levels, ny + 1, nx), *[(levels, ny, nx)] * 2, (1, ny, nx)]
        self._sizes = [k * j * i for k, j, i in self._shapes]

    def _register_constant(self, name: str, value: Any, shape: tuple[int, ...]) -> None:
        tensor = check_constant_tensor(name, value)
        if tensor.shape != shape:
            raise InputError(f"{name} has shape {tuple(tensor.shape)}: give {shape}")
        self.register_buffer(name, tensor)

    @property
    def modes(self) -> list[Tensor]:
        return [getattr(self, f"modes_{i}") for i in range(len(CONTROLS))]

    @property
    def lengths(self) -> list[Tensor]:
        return [getattr(self, f"lengths_{i}") for i in range(len(CONTROLS))]

    @property
    def size(self) -> int:
        return sum(self._sizes)

    def on_grid(
        self, shape: Sequence[int], spacing: float, map_u: Any = 1.0, map_v: Any = 1.0
    ) -> "StreamFunctionCovariance":
        """The same statistics on another horizontal grid."""
        regressions = self.potential, self.temperature, self.pressure
        return StreamFunctionCovariance(self.modes, self.lengths, *regressions, shape, spacing, map_u, map_v)

    def profiles(self) -> list[tuple[Tensor, Tensor]]:
        """By level, the variance that the stream function explains and the rest, where the map factor is 1.

        There is a pair for a wind component, temperature, humidity and surface pressure.
        """
        cell = self.on_grid((1, 1), self.spacing)
        u, _, *others = cell._split_variances(cell.potential)  # noqa: SLF001 (its own class)
        return [(balanced[:, 0, 0], rest[:, 0, 0]) for balanced, rest in (u, *others)]

    def describe(self) -> str:
        """Each variable's standard deviation and balanced fraction, and each control variable's lengths."""
        ny, nx = self.shape
        lines = [f"{self.levels} levels of {ny} x {nx} cells of {self.spacing / 1000:g} km"]
        names = (
            ("wind", " m/s"),
            ("temperature", " K"),
            ("relative humidity", ""),
            ("surface pressure", " Pa"),
        )
        for (name, unit), (balanced, rest) in zip(names, self.profiles(), strict=True):
            total = (balanced + rest).mean()
            fraction = f", {balanced.mean() / total:.0%} of the variance balanced" if balanced.any() else ""
            lines.append(f"  {name}: std {total.sqrt():.3g}{unit}{fraction}")
        for i, (name, modes, lengths) in enumerate(zip(CONTROLS, self.modes, self.lengths, strict=True)):
            if modes.any():
                km, label = lengths / 1000, f"unbalanced {name}" if i in (1, 2, 4) else name
                others = f" in the first of {len(km)} modes, {km.min():.4g} to {km.max():.4g} km in all"
                lines.append(f"  {label}: length {km[0]:.4g} km{others if len(km) > 1 else ''}")
        return "\n".join(lines)

    def control_size(self, size: int) -> int:
        return sum(len(control.used) for control in self._get_controls(self.potential))

    def sqrt(self, v: Tensor) -> Tensor:
        controls = self._get_controls(v)
        parts = v.split([len(control.used) for control in controls], dim=-1)
        psi, chi, t, humidity, ps = (
            _mix_levels(modes.to(v), control.fields(part))
            for modes, control, part in zip(self.modes, controls, parts, strict=True)
        )
        centred = average_to_midpoints(average_to_midpoints(psi, -1), -2)
        chi = chi + self.potential.to(v)[:, None, None] * centred
        psi, centred = psi[..., 1:-1, 1:-1], centred[..., 1:-1, 1:-1]
        fields = (
            (chi[..., 1:-1, :].diff(dim=-1) - psi.diff(dim=-2)) * (self.map_u.to(v) / self.spacing),
            (chi[..., 1:-1].diff(dim=-2) + psi.diff(dim=-1)) * (self.map_v.to(v) / self.spacing),
            t + _mix_levels(self.temperature.to(v), centred),
            humidity,
            ps + _mix_levels(self.pressure.to(v)[None], centred),
        )
        return torch.cat([field.flatten(-3) for field in fields], dim=-1)

    def sqrt_adjoint(self, x: Tensor) -> Tensor:
        require_size(self, "StreamFunctionCovariance", x.shape[-1])
        parts = zip(x.split(self._sizes, dim=-1), self._shapes, strict=True)
        u, v, t, humidity, ps = (part.unflatten(-1, shape) for part, shape in parts)
        u, v = u * (self.map_u.to(x) / self.spacing), v * (self.map_v.to(x) / self.spacing)
        # The transpose of a difference is minus the difference between zeros, and that of a mean is the mean.
        u, v = _pad_with_zeros(u), _pad_with_zeros(v)
        chi = -u.diff(dim=-1) - v.diff(dim=-2)
        balanced = _mix_levels(self.temperature.to(x).T, t) + self.pressure.to(x)[:, None, None] * ps
        centred = self.potential.to(x)[:, None, None] * chi + _pad_with_zeros(balanced)
        curl = u[..., 1:-1].diff(dim=-2) - v[..., 1:-1, :].diff(dim=-1)
        psi = average_to_midpoints(average_to_midpoints(_pad_with_zeros(centred), -1), -2) + _pad_with_zeros(
            curl
        )
        triples = zip(self.modes, self._get_controls(x), (psi, chi, t, humidity, ps), strict=True)
        return torch.cat(
            [control.adjoint(_mix_levels(modes.to(x).T, f)) for modes, control, f in triples], dim=-1
        )

    def _get_controls(self, x: Tensor) -> list[_Control]:
        def compute() -> list[_Control]:
            controls = []
            for lengths, halo in zip(self.lengths, _HALOS, strict=True):
                cells = lengths.cpu().double() / self.spacing
                (along_y, in_y), (along_x, in_x) = (
                    _factor_correlations(count + halo, cells) for count in self.shape
                )
                used = (in_y[:, :, None] & in_x[:, None]).flatten().nonzero()[:, 0]
                controls.append(_Control(along_y.to(x), along_x.to(x), used.to(x.device)))
            return controls

        return compute_cached(self, ("controls", x.dtype, x.device), compute)

    def _split_variances(self, x: Tensor) -> list[tuple[Tensor, Tensor]]:
        """For each field, the variance that comes from the stream function and the unbalanced rest."""
        psi, chi, *scalars = self._get_controls(x)
        rotational, divergent, *others = (modes.to(x) for modes in self.modes)
        coupled = self.potential.to(x)[:, None] * rotational

        def inner(factor: Tensor) -> Tensor:
            return factor[:, 1:-1]

        def slope(factor: Tensor) -> Tensor:
            return factor.diff(dim=1) / self.spacing

        mid_y, mid_x = average_to_midpoints(psi.y, 1), average_to_midpoints(psi.x, 1)
        u = (
            _compute_variance(
                (-rotational, slope(inner(psi.y)), inner(psi.x)), (coupled, inner(mid_y), slope(mid_x))
            ),
            _compute_variance((divergent, inner(chi.y), slope(chi.x))),
        )
        v = (
            _compute_variance(
                (rotational, inner(psi.y), slope(inner(psi.x))), (coupled, slope(mid_y), inner(mid_x))
            ),
            _compute_variance((divergent, slope(chi.y), inner(chi.x))),
        )
        map_u, map_v = self.map_u.to(x).square(), self.map_v.to(x).square()
        pairs = [(u[0] * map_u, u[1] * map_u), (v[0] * map_v, v[1] * map_v)]
        regressions = self.temperature, torch.zeros_like(self.temperature), self.pressure[None]
        for regression, modes, control in zip(regressions, others, scalars, strict=True):
            balanced = _compute_variance((regression.to(x) @ rotational, inner(mid_y), inner(mid_x)))
            pairs.append((balanced, _compute_variance((modes, control.y, control.x))))
        return pairs

    def _diagonal(self, x: Tensor) -> Tensor:
        return torch.cat([(balanced + rest).flatten() for balanced, rest in self._split_variances(x)])


def map_factor(name: str, value: Any, shape: tuple[int, int]) -> Tensor:
    """A checked number or field of map factors."""
    factor = check_constant_tensor(name, value, "positive")
    if factor.shape not in ((), shape):
        raise InputError(f"{name} has shape {tuple(factor.shape)}: give a number or {shape}")
    return factor


def _factor_correlations(points: int, lengths: Tensor) -> tuple[Tensor, Tensor]:
    """Roots `(modes, points, rank)` of the correlations along an axis, and which columns are not zero."""
    values, vectors = torch.linalg.eigh(compute_gaussian_correlations(points, lengths))
    kept = values > _NEGLIGIBLE * values[:, -1:]
    rank = int(kept.sum(-1).max())
    # Fixed signs give the same draws with every linear algebra library.
    scales = (values * kept).sqrt().copysign(vectors[:, 0])
    return (vectors * scales[:, None])[..., -rank:].contiguous(), kept[:, -rank:]


def _mix_levels(matrix: Tensor, fields: Tensor) -> Tensor:
    """Multiply the level axis of `fields` `(..., levels, y, x)` by `matrix`."""
    return (matrix @ fields.flatten(-2)).unflatten(-1, fields.shape[-2:])


def _pad_with_zeros(fields: Tensor) -> Tensor:
    return torch.nn.functional.pad(fields, (1, 1, 1, 1))


def _compute_variance(*terms: tuple[Tensor, Tensor, Tensor]) -> Tensor:
    """The variance `(levels, y, x)` of a sum of terms in one control variable, each a vertical, y and x factor."""
    parts = [
        _mix_levels(z * other_z, (y * other_y).sum(-1)[:, :, None] * (x * other_x).sum(-1)[:, None])
        for z, y, x in terms
        for other_z, other_y, other_x in terms
    ]
    return sum(parts[1:], parts[0])
