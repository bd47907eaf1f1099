"""Covariances that smooth white noise with a compact kernel, and tapers as covariances."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchda.covariance.base import Covariance
from torchda.covariance.coarse import CoarseRoot, build_coarse_root
from torchda.covariance.entries import tabulate_by_lag
from torchda.covariance.spatial import (
    Spatial,
    apply_spectral_filter,
    compute_lags,
    compute_spectral_root,
    compute_unit_spectrum,
    crop,
    is_periodic,
    list_spatial_axes,
    read_in_float64,
    read_per_variable,
    require_geometry,
    set_scales,
    split_into_fields,
)
from torchda.errors import InputError, SetupWarning
from torchda.localization.geometry import Geometry, measure_distance
from torchda.localization.grid import Grid
from torchda.localization.neighbours import find_slots, pad_search_radius, search_neighbours
from torchda.localization.tapering import Tapers, check_taper, get_function_and_support
from torchda.localization.tapers import gaspari_cohn
from torchda.localization.weights import Tiles, Weights
from torchda.numerics import linalg
from torchda.numerics.optimization.preconditioners import Blocks
from torchda.runtime import dispatch
from torchda.runtime.cache import compute_cached
from torchda.settings import Setting

_TILE_WIDTH = 16
_MAX_LOST_VARIANCE = 4e-4  # The fraction of a taper's variance that its waves may leave out along an axis.
_NO_ROOT_MESSAGE = (
    "a Tapering has no root on so many scattered sites: make it positive definite and wider, or give a name"
)

Kernel = tuple[Callable[[Tensor], Tensor], float]  # A function of distance over scale, and its support.

_SMOOTH: Kernel = (lambda z: gaspari_cohn(z * math.sqrt(0.6)), 2 / math.sqrt(0.6))
# In three dimensions the Gaspari–Cohn function is a cone convolved with itself.
_CONE: Kernel = (lambda z: (1 - z).clamp(min=0), 1.0)
_CONE_WIDTHS = {1: 0.94, 2: 0.96}  # In one and two dimensions, these narrower cones come closest.
_TAPER_ROOTS: dict[str, Kernel] = {
    "gaspari_cohn": _CONE,
    "gaussian": (lambda z: gaspari_cohn(z * math.sqrt(2)), math.sqrt(2)),
    "boxcar": _CONE,
}


class _Smoother:
    """`diag(outer) W diag(inner)` on `(..., sites)`, with a symmetric `W` and rows of norm `std`."""

    def __init__(self, owner: Any, kernel: Kernel, scale: Tensor, std: Any, x: Tensor) -> None:
        geometry = owner.geometry
        support = pad_search_radius(kernel[1] * float(scale.detach().max()), scale.requires_grad)
        groups, slots = compute_cached(
            owner, "search", lambda: _find_neighbours(geometry, support), depends_on=[geometry, support]
        )
        scale = scale.to(x)[..., None, None, None]
        tiles = [
            Tiles(
                targets.to(x.device),
                sources.to(x.device),
                kernel[0](distance.to(x) / scale) * real[:, None].to(x.device),
            )
            for targets, sources, real, distance in groups
        ]
        self.weights = Weights(tiles, slots.to(x.device))
        squares = Weights([t._replace(weights=t.weights.square()) for t in tiles], self.weights.slots)
        # Each site stands for an area that is inverse to the density of sites around it.
        area = 1 / self.weights.sum(x.new_ones(len(slots), 1))
        self.inner, self.outer = area.squeeze(-1).sqrt(), std * squares.sum(area).squeeze(-1).rsqrt()

    def sqrt(self, v: Tensor) -> Tensor:
        return self.outer * self._smooth(self.inner * v)

    def sqrt_adjoint(self, x: Tensor) -> Tensor:
        return self.inner * self._smooth(self.outer * x)

    def _smooth(self, x: Tensor) -> Tensor:
        # Axes that the weights lack become columns, so that the weights are not copied for them.
        extra = x.shape[: x.ndim - self.inner.ndim]
        columns = x.reshape(-1, *x.shape[len(extra) :]).movedim(0, -1)
        result = self.weights.sum(columns).movedim(-1, 0)
        return result.reshape(*extra, *result.shape[1:])


def _find_neighbours(geometry: Geometry, support: float) -> tuple[list[tuple[Tensor, ...]], Tensor]:
    """Groups `(targets, sources, real, distance)` of the sites within `support` of each other, and the slots."""
    sites = geometry.sites
    groups: list[tuple[Tensor, ...]] = [
        (
            targets,
            sources,
            real,
            measure_distance(geometry, sites[targets[..., None]], sites[sources[:, None]]),
        )
        for targets, sources, real in search_neighbours(
            geometry, sites, sites, support, min(_TILE_WIDTH, len(sites))
        )
    ]
    return groups, find_slots([group[0] for group in groups], len(sites))


class Convolution(Spatial):
    r"""A process convolution (Higdon, 1998) on any geometry, with independent variables.

    .. math:: U_{ij} = \sigma_i \, c_i \, k(r_{ij} / L) \sqrt{a_j}

    The kernel :math:`k` is a Gaspari–Cohn function that ends at :math:`2.6 L`, :math:`a_j` is the area of a
    site, and :math:`c_i` makes the std exact. Where sites are closer than :math:`L`, the correlation is near
    :math:`\exp(-r^2 / 2 L^2)`. Time and memory grow with the number of pairs within the kernel's support.

    Args:
        geometry: Any.
        std: A number, `(..., 1)`, `(..., variables)` or `(..., n)`.
        length: :math:`L`, in the units of the geometry: a number, `(..., 1)` or `(..., variables)`.
    """

    def __init__(self, geometry: Geometry, *, std: Setting, length: Setting) -> None:
        super().__init__(geometry)
        set_scales(self, std, length)

    def sqrt(self, v: Tensor) -> Tensor:
        return self._root(v).sqrt(split_into_fields(self, v)).flatten(-2)

    def sqrt_adjoint(self, x: Tensor) -> Tensor:
        return self._root(x).sqrt_adjoint(split_into_fields(self, x)).flatten(-2)

    def _root(self, x: Tensor) -> _Smoother:
        def compute() -> _Smoother:
            length, std = read_per_variable(self, "length").squeeze(-1), read_per_variable(self, "std").to(x)
            length = length.reshape(()) if length.shape == (1,) else length
            return _Smoother(self, _SMOOTH, length, std, x)

        return compute_cached(self, ("root", x.dtype, x.device), compute)


class _Circulant:
    """A square root that is the corner `inner` of a circulant matrix on a periodic grid of shape `outer`."""

    def __init__(self, inner: tuple[int, ...], outer: tuple[int, ...], gain: Tensor) -> None:
        self.inner, self.outer, self.gain = inner, outer, gain

    def sqrt(self, v: Tensor) -> Tensor:
        x = apply_spectral_filter(v.unflatten(-1, self.outer), self.gain, self.outer)
        if self.inner != self.outer:
            x = crop(x, self.inner)
        return x.flatten(-len(self.inner))

    def sqrt_adjoint(self, x: Tensor) -> Tensor:
        v = apply_spectral_filter(x.unflatten(-1, self.inner), self.gain, self.outer)
        return v.flatten(-len(self.inner))


class _LongWaveTaper(Covariance):
    """A circulant taper with a control variable for each product of long waves along the axes, and for no other.

    The taper is even along each axis, so those products are its eigenvectors.
    """

    def __init__(self, root: _Circulant, power: Tensor, limits: list[int]) -> None:
        super().__init__()
        self.inner, self.outer, self.bases, gain = root.inner, root.outer, [], root.gain
        for axis, (n, period, limit) in enumerate(
            zip(root.inner, root.outer, limits, strict=True), -len(limits)
        ):
            waves = torch.arange(-min(limit, (period - 1) // 2), limit + 1, device="cpu")
            angle = (2 * math.pi / period) * (waves[:, None] * torch.arange(n, device="cpu")).double()
            self.bases.append(((angle.cos() + angle.sin()) / period**0.5).to(gain))  # Hartley's basis.
            gain = gain.index_select(axis, waves.abs().to(gain.device))
            index = torch.arange(power.shape[axis], device=gain.device)
            power = power * (index.minimum(period - index) <= limit).reshape(-1, *(1,) * (-1 - axis))
        variance = gain.square().sum(list_spatial_axes(limits), keepdim=True) / math.prod(root.outer)
        self.gain, self.power = gain * variance.rsqrt(), power / variance

    @property
    def size(self) -> int:
        return math.prod(self.inner)

    @property
    def batch_shape(self) -> torch.Size:
        return self.gain.shape[: -len(self.inner)]

    def control_size(self, size: int) -> int:
        return math.prod(len(basis) for basis in self.bases)

    def sqrt(self, v: Tensor) -> Tensor:
        x = v.unflatten(-1, self.gain.shape[-len(self.inner) :]) * self.gain
        return self._multiply_along_axes(x, self.bases).flatten(-len(self.inner))

    def sqrt_adjoint(self, x: Tensor) -> Tensor:
        v = self._multiply_along_axes(x.unflatten(-1, self.inner), [basis.mT for basis in self.bases])
        return (v * self.gain).flatten(-len(self.inner))

    def _multiply_along_axes(self, x: Tensor, matrices: list[Tensor]) -> Tensor:
        for matrix in matrices:
            x = x.movedim(-len(matrices), -1) @ matrix
        return x

    def _blocks(self, x: Tensor) -> Blocks:
        return tabulate_by_lag(self.power.unsqueeze(-1 - len(self.outer)), self.inner, self.outer)


class _DenseRoot:
    def __init__(self, root: Tensor) -> None:
        self.root = root

    def sqrt(self, v: Tensor) -> Tensor:
        return linalg.apply(self.root, v)

    def sqrt_adjoint(self, x: Tensor) -> Tensor:
        return linalg.apply(self.root.mT, x)


class Taper(Covariance):
    """The matrix `taper(distance / radius)` over the sites of a geometry, as a covariance.

    It is exact on grids and on up to 1,024 scattered sites. On more it is interpolated from a few sites per
    radius, and on `Layered` sites it is the product of a horizontal and a vertical taper. If that takes over
    4,096 sites, or the taper is a boxcar, it is a much cruder process convolution, with a `SetupWarning`. The
    manual's page on hybrids gives the errors. Where the taper is not positive definite, or extends so far beyond
    a large bounded grid that its embedding would pass four million points, negative eigenvalues are clipped and
    the unit diagonal is restored. On a bounded grid the control size depends on the radius.
    """

    radius: Any

    def __init__(self, geometry: Geometry, radius: Setting, taper: Tapers = "gaspari_cohn") -> None:
        super().__init__()
        self.geometry = require_geometry(geometry)
        self.register_setting("radius", radius, "positive")
        self.taper = check_taper(taper, "a hybrid's covariance", cure="give it to a filter=LETKF(...) only")
        if not isinstance(taper, str):
            self._choose_root(torch.float64, "cpu")  # Refuses a function that has no root.

    @property
    def size(self) -> int:
        return len(self.geometry.sites)

    def control_size(self, size: int) -> int:
        algorithm, coarse = self._choose_root(torch.float64, "cpu")
        if coarse:
            return coarse.size
        shape = compute_cached(self, ("embedding", algorithm), lambda: self._choose_embedding(algorithm))
        return math.prod(shape) if shape else self.size

    def sqrt(self, v: Tensor) -> Tensor:
        return self._root(v).sqrt(v)

    def sqrt_adjoint(self, x: Tensor) -> Tensor:
        return self._root(x).sqrt_adjoint(x)

    def _diagonal(self, x: Tensor) -> Tensor:
        return x.new_ones(*self.batch_shape, self.size)

    def _blocks(self, x: Tensor) -> Blocks | None:
        root = self._root(x)
        if not isinstance(root, _Circulant):
            return None
        return tabulate_by_lag(root.gain.square().unsqueeze(-1 - len(root.outer)), root.inner, root.outer)

    def _choose_embedding(self, algorithm: str) -> tuple[int, ...] | None:
        """The shape of a periodic grid on which the taper neither meets itself nor wraps into the sites, or None."""
        from scipy.fft import next_fast_len

        grid = self.geometry
        if not isinstance(grid, Grid):
            return None
        if is_periodic(grid):
            return grid.shape
        support = get_function_and_support(self.taper)[1] * float(read_in_float64(self.radius).detach().max())
        affordable = dispatch.EMBEDDING_POINTS_PER_SITE * self.size
        while True:
            spans = [math.floor(support / step) + 1 for step in grid.spacing]
            fixed = [wraps or n == 1 for n, wraps in zip(grid.shape, grid.periodic, strict=True)]
            shape = [n if f else max(n, s) + s for n, s, f in zip(grid.shape, spans, fixed, strict=True)]
            if math.prod(shape) > affordable and algorithm == "reference":
                return None
            if math.prod(shape) <= max(dispatch.EMBEDDING_POINTS, affordable):
                return tuple(n if f else next_fast_len(n, True) for n, f in zip(shape, fixed, strict=True))
            support *= 0.8

    def _choose_root(self, dtype: torch.dtype, device: Any) -> tuple[str, CoarseRoot | None]:
        """The algorithm for the job `taper_root`, and the cached `CoarseRoot` if that is what it uses."""
        if isinstance(self.geometry, Grid):
            return dispatch.choose_taper_root(self.size, on_grid=True), None
        named = isinstance(self.taper, str)

        def interpolate() -> CoarseRoot | None:
            if self.taper == "boxcar":
                return None
            x = torch.empty(0, dtype=dtype, device=device)
            root = compute_cached(
                self,
                ("coarse", dtype, x.device),
                lambda: build_coarse_root(self.geometry, read_in_float64(self.radius), self.taper, x),
            )
            if root is None and not named:
                raise InputError(_NO_ROOT_MESSAGE)
            return root

        return dispatch.choose_scattered_root(self.size, interpolate, can_convolve=named)

    def _root(self, x: Tensor) -> _Circulant | _DenseRoot | _Smoother | CoarseRoot:
        """The cached square root, in the representation that suits the geometry and its size."""
        algorithm, coarse = self._choose_root(x.dtype, x.device)
        if coarse:
            return coarse

        def compute() -> _Circulant | _DenseRoot | _Smoother:
            geometry, radius = self.geometry, read_in_float64(self.radius)
            taper = get_function_and_support(self.taper)[0]
            shape = self._choose_embedding(algorithm)
            if shape and isinstance(geometry, Grid):
                z = compute_lags(shape, geometry.spacing) / radius[(..., *(None,) * len(shape))]
                return _Circulant(
                    geometry.shape,
                    shape,
                    compute_spectral_root(compute_unit_spectrum(taper(z), list_spatial_axes(shape))).to(x),
                )
            if algorithm == "convolution":
                assert isinstance(self.taper, str)
                if dispatch.get_request("taper_root") != "convolution":
                    self._warn_of_convolution()
                kernel = _TAPER_ROOTS[self.taper]
                if kernel is _CONE:
                    radius = radius * _CONE_WIDTHS.get(geometry.sites.shape[-1], 1.0)
                return _Smoother(self, kernel, radius, 1.0, x)
            distance = measure_distance(geometry, geometry.sites[:, None], geometry.sites)
            root = linalg.compute_root(taper(distance / radius[..., None, None]))
            return _DenseRoot((root / torch.linalg.vector_norm(root, dim=-1, keepdim=True)).to(x))

        return compute_cached(self, ("root", x.dtype, x.device, algorithm), compute)

    def _warn_of_convolution(self) -> None:
        cause, cure = (
            ("a boxcar is not positive definite", "use taper='gaspari_cohn'")
            if self.taper == "boxcar"
            else (
                f"it cannot be interpolated from {dispatch.COARSE_ROOT_NODES} of them at this radius",
                "widen the radius, give a Grid",
            )
        )
        warnings.warn(
            f"the taper on {self.size} scattered sites is a process convolution, whose weights may be off by 0.2 or "
            f"more, as {cause}: {cure}, or choose with algorithms(taper_root=...) between 'convolution' and the "
            "exact but costly 'reference'",
            SetupWarning,
            stacklevel=2,
        )


def truncate_to_long_waves(taper: Covariance, x: Tensor) -> Covariance:
    """The taper, or on a large grid its long waves, if they are at most half as many as its control variables."""
    if not isinstance(taper, Taper) or not isinstance(taper.geometry, Grid):
        return taper
    if dispatch.choose_taper_root(taper.size, on_grid=True) == "reference":
        return taper
    if not isinstance(root := taper._root(x), _Circulant):  # noqa: SLF001 (its own file)
        return taper

    def compute() -> list[Covariance]:
        power, limits = root.gain.square(), []
        # A real transform holds the last axis' other wavenumbers only as mirror images.
        index = torch.arange(root.outer[-1], device=x.device)
        full = power.detach()[..., index.minimum(root.outer[-1] - index)].reshape(-1, *root.outer)
        for axis, period in enumerate(root.outer, 1):
            fractions = full.movedim(axis, 1).reshape(len(full), period, -1).sum(-1) / full[0].numel()
            cumulative = 2 * fractions[:, : period // 2].cumsum(-1) - fractions[:, :1]
            limits.append(int((cumulative < 1 - _MAX_LOST_VARIANCE).any(0).sum()))
        counts = [min(2 * limit + 1, period) for limit, period in zip(limits, root.outer, strict=True)]
        fewer = max(counts) <= dispatch.LONG_WAVES and 2 * math.prod(counts) <= math.prod(root.outer)
        return [_LongWaveTaper(root, power, limits)] if fewer else []

    return next(iter(compute_cached(taper, ("waves", x.dtype, x.device), compute)), taper)
