"""Static covariances for the states in a model's files, which know the grid that they are for."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchda.covariance.base import Covariance
from torchda.covariance.block import BlockDiagonal
from torchda.covariance.convolution import Convolution
from torchda.covariance.estimation import estimate_covariance, fit_length
from torchda.covariance.explicit import Diagonal, LowRank
from torchda.covariance.fields import FieldCovariance, Masked
from torchda.covariance.kronecker import Kronecker
from torchda.covariance.spatial import CORRELATIONS
from torchda.errors import InputError
from torchda.localization.geometry import Geometry, Sphere
from torchda.localization.grid import Grid
from torchda.numerics import linalg
from torchda.offline.fields import Fields
from torchda.offline.layout import Field, same_coordinates
from torchda.settings import check_choice, check_values

_DENSE_SIZE = 10_000


def require_fit(covariance: Covariance, fields: Fields, source: Any) -> None:
    """Refuse a covariance that was made for other variables, another grid or another mask."""
    problem, size = "", sum(fields.sizes)
    geometry = getattr(covariance, "geometry", None)
    if isinstance(covariance, FieldCovariance):
        theirs, ours = (
            ", ".join(f"{name} ({size} cells)" for name, size in zip(part.names, part.sizes, strict=True))
            for part in (covariance, fields)
        )
        if theirs != ours:
            problem = f"is for {theirs}, and the members have {ours}"
        elif not _same_places(covariance.locations.numpy(), _places(fields)):
            problem = "is for other coordinates, another order of them or another mask than the members have"
    elif covariance.size not in (None, size):
        problem = f"has size {covariance.size}, and the members have {size} values"
    elif covariance.batch_shape:
        problem = "holds a batch of covariances"
    elif isinstance(geometry, Grid) and geometry.shape[-1] != fields.fields[0].mesh.shape[-1]:
        problem = f"is for a grid of {geometry.shape}, and the members have {fields.fields[0].mesh.shape}"
    elif isinstance(geometry, Sphere) and not _same_places(
        geometry.locations.numpy(), _places(fields)[:, :-1]
    ):
        problem = "is for other coordinates than the members have"
    if problem:
        raise InputError(f"{source} {problem}: make B from files on this grid, with `torchda estimate`")


def _places(fields: Fields) -> Any:
    places = fields.locations(shifted=False)
    places[np.repeat([not field.vertical for field in fields.fields], fields.sizes), -1] = 0
    return places


def _same_places(a: Any, b: Any) -> bool:
    return a.shape == b.shape and all(map(same_coordinates, a.T, b.T))


def estimate_on_fields(
    fields: Fields,
    samples: Tensor,
    form: str = "separable",
    *,
    length: float | Mapping[str, float] | None = None,
    local_std: bool = False,
    rank: int | None = None,
    radius: float | None = None,
    vertical_scale: float | None = None,
) -> FieldCovariance:
    r"""B from `samples` `(S, n)` of the state, less their mean.

    The `separable` form has, for each variable, the sample correlation between levels and a horizontal
    `Convolution`:

    .. math:: B = \Sigma \, (C_v \otimes C_h) \, \Sigma

    Args:
        fields: The grid.
        samples: Members, or differences of forecasts.
        form: `separable`, or `diagonal`, `low_rank` or `dense` as in `estimate_covariance`.
        length: Of :math:`C_h`, for all variables or by name; fitted where not given.
        local_std: Whether :math:`\Sigma` differs by cell, and not only by level.
        rank: For `low_rank`.
        radius: Of the taper of a `dense` estimate.
        vertical_scale: For that taper, as in `Fields.geometry`.
    """
    check_choice("form", form, ("separable", "diagonal", "low_rank", "dense"))
    unused = (
        {"rank": rank, "radius": radius}
        if form == "separable"
        else {"length": length, "local_std": local_std}
    )
    for name in (name for name, value in unused.items() if value):
        raise InputError(f"{name} has no meaning for form={form}: leave it out")
    if samples.shape[1:] != fields.members.shape[1:] or len(samples) < 2 or (samples == samples[0]).all():
        raise InputError("B needs two or more samples of the state that differ: give more forecasts")
    if form == "dense" and samples.shape[-1] > _DENSE_SIZE:
        raise InputError(f"form=dense is for up to {_DENSE_SIZE:,} values: use separable or low_rank")
    covariance: Covariance
    if form == "separable":
        anomalies = (samples - samples.mean(0)) / (len(samples) - 1) ** 0.5
        parts = zip(fields.fields, anomalies.split(fields.sizes, -1), strict=True)
        lengths = by_variable("length", length, fields.names)
        covariance = BlockDiagonal(*(_separable(f, x, lengths.get(f.name), local_std) for f, x in parts))
    else:
        geometry = None if radius is None else fields.geometry(vertical_scale)
        covariance = estimate_covariance(samples, form, geometry=geometry, radius=radius, rank=rank)
    return FieldCovariance(covariance, fields.names, fields.sizes, torch.from_numpy(_places(fields)))


def prescribe_on_fields(fields: Fields, std: Any, length: Any, vertical_length: float | None) -> Covariance:
    """The separable B with a given `std` and `length` for each variable, and Gaussian vertical correlation."""
    stds, lengths = by_variable("std", std, fields.names), by_variable("length", length, fields.names)
    blocks: list[Covariance] = []
    for field in fields.fields:
        if field.name in fields.model.derived and field.name not in stds:
            blocks.append(
                Diagonal(std=torch.zeros(int(field.valid.sum()), dtype=torch.float64, device="cpu"))
            )
            continue
        if field.name not in stds or field.name not in lengths:
            raise InputError(f"{field.name} has no static.std or static.length: give both, or list variables")
        geometry, valid = _columns(field)
        root = torch.eye(len(valid), dtype=torch.float64, device="cpu")
        if field.vertical and vertical_length is not None:
            z = torch.from_numpy(fields.heights(field.levels))
            z = z / check_values("vertical_length", vertical_length, "positive").to(z)
            root = linalg.compute_root(CORRELATIONS["gaussian"](z[:, None] - z))
        scale = root.new_full(valid.shape, stds[field.name])
        blocks.append(_block(geometry, valid, root, scale, lengths[field.name]))
    return BlockDiagonal(*blocks)


def by_variable(key: str, value: Any, names: Sequence[str]) -> dict[str, float]:
    """A positive setting that is given for all variables, by name, or not at all."""
    values = value if isinstance(value, Mapping) else dict.fromkeys(() if value is None else names, value)
    for name, entry in values.items():
        check_choice(f"a variable of {key}", name, names)
        if isinstance(entry, bool) or not isinstance(entry, int | float) or not 0 < entry < np.inf:
            raise InputError(f"{key}={entry} is not valid: give a positive number, or {{name:number,...}}")
    return {name: float(entry) for name, entry in values.items()}


def _columns(field: Field) -> tuple[Geometry, Tensor]:
    """The cells that are valid at some level, and their mask `(levels, sites)`."""
    used = field.valid.any(0)
    return field.mesh.geometry(field.mesh.sites[used]), torch.from_numpy(field.valid[:, used])


def _block(geometry: Geometry, valid: Tensor, root: Tensor, std: Tensor, length: float) -> Covariance:
    correlation = Kronecker(LowRank(root.mT), Convolution(geometry, std=1.0, length=length))
    return Masked(correlation, std.where(valid, torch.nan).flatten())


def _separable(field: Field, anomalies: Tensor, length: float | None, local_std: bool) -> Covariance:
    geometry, valid = _columns(field)
    x = anomalies.new_zeros(len(anomalies), *valid.shape)
    x[:, valid] = anomalies
    variance = x.square().sum(0)
    if not local_std:
        variance = variance.sum(-1, keepdim=True) / valid.sum(-1, keepdim=True).clamp(min=1)
    std = variance.sqrt()
    x = x / linalg.replace_zeros(std)
    root = linalg.compute_root(linalg.split_covariance(torch.einsum("sip,sjp->ij", x, x))[1])
    if length is None:  # Every level is a further sample of the horizontal correlation.
        length = float(fit_length(x.flatten(0, 1).unsqueeze(1), geometry, CORRELATIONS["gaussian"]))
    return _block(geometry, valid, root, std.expand(valid.shape), length)
