"""Isotropic variance spectra of fields on a grid."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchda.estimates import Estimates
from torchda.localization.grid import Grid

_RAMP = 1 / 8  # The width of the taper at a coast, as a fraction of the grid's shortest axis.


def wavenumbers(grid: Grid) -> NDArray[np.floating]:
    """The middles of the bands, in cycles per unit of `grid.spacing`. They end at the shortest resolved wave."""
    steps = [
        (1 / (length * step), 0.5 / step)
        for length, step in zip(grid.shape[-2:], grid.spacing[-2:], strict=True)
        if length > 1
    ] or [(1.0, 0.0)]
    width = max(width for width, _ in steps)
    return width * np.arange(1, int(min(last for _, last in steps) / width + 1e-9) + 1)


def spectrum(grid: Grid, x: Tensor) -> Tensor:
    """The variance in each band of `wavenumbers`, `(..., n) -> (..., variables, bands)`.

    It is taken over the last two axes, and averaged over any others. A periodic axis has a Fourier transform, and a
    bounded one a cosine transform, which sees no jump between its ends. Fields are tapered towards masked cells.
    """
    from scipy import fft

    bands, axes = wavenumbers(grid), tuple(range(-min(2, len(grid.shape)), 0))
    window = _build_window(grid)
    fields = np.where(window > 0, grid.unflatten(x).detach().cpu().double().numpy(), 0)
    with np.errstate(all="ignore"):  # A run that blew up has no spectrum.
        mean = (fields * window).sum(axes, keepdims=True) / window.sum(axes, keepdims=True).clip(1e-300)
        fields, squares = (fields - mean) * window, np.zeros(())
        for axis in axes:
            length, step = grid.shape[axis], grid.spacing[axis]
            if grid.periodic[axis]:
                fields, along = fft.fft(fields, axis=axis, norm="ortho"), fft.fftfreq(length, step)
            else:
                fields = fft.dct(fields, axis=axis, norm="ortho")
                along = np.arange(length) / (2 * length * step)
            squares = squares[..., None] + along**2
        power = (abs(fields) ** 2).reshape(*x.shape[:-1], grid.variables, -1, squares.size).sum(-2)
        power /= (window**2).reshape(grid.variables, -1).sum(-1, keepdims=True)
    band = np.floor(np.sqrt(squares.ravel()) / (bands[0] if len(bands) else 1) + 0.5 + 1e-9)
    index = torch.from_numpy(band.clip(0, len(bands) + 1).astype(np.int64))
    totals = torch.zeros(*power.shape[:-1], len(bands) + 2, dtype=torch.float64, device="cpu")
    return totals.index_add_(-1, index, torch.from_numpy(power))[..., 1:-1]


def sum_spectra(grid: Grid, estimates: Estimates, truth: Tensor | None) -> dict[str, Tensor]:
    """Spectra `(variables, bands)` by name, summed over the times of one experiment's estimates `(T, ...)`."""
    size, sums = grid.size - grid.unlocated, dict[str, Tensor]()
    for time, mean in enumerate(estimates.mean[..., :size]):
        spectra = {"analysis": spectrum(grid, mean)}
        if truth is not None:
            state = truth[time, :size].to(mean)
            spectra |= {"truth": spectrum(grid, state), "error": spectrum(grid, mean - state)}
        if estimates.members is not None:
            each = spectrum(grid, estimates.members[time, :, :size] - mean)
            if estimates.log_weights is None:
                spectra["spread"] = each.sum(0) / max(1, len(each) - 1)
            else:
                spectra["spread"] = torch.tensordot(
                    estimates.log_weights[time].detach().softmax(-1).to(each), each, 1
                )
        sums = {name: sums.get(name, 0) + value for name, value in spectra.items()}
    return sums


def _build_window(grid: Grid) -> NDArray[np.float64]:
    """A taper `(variables, *shape)` that is zero on masked cells, and rises smoothly to one away from them."""
    from scipy.ndimage import distance_transform_edt

    window, dims = np.ones((grid.variables, *grid.shape)), min(2, len(grid.shape))
    if grid.mask is None:
        return window
    shape = grid.shape[-dims:]
    width = max(2, round(_RAMP * min(shape)))
    pads = [width * wraps for wraps in grid.periodic[-dims:]]
    inside = tuple(slice(pad, pad + length) for pad, length in zip(pads, shape, strict=True))
    for level, wet in zip(window.reshape(-1, *shape), grid.mask.numpy().reshape(-1, *shape), strict=True):
        if not wet.all():
            distance = distance_transform_edt(np.pad(wet, [(pad, pad) for pad in pads], "wrap"))[inside]
            level[...] = np.sin(np.pi / 2 * np.minimum(distance / width, 1)) ** 2
    return window
