"""A model's forecasts in, a background covariance out."""

import math
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torchda.covariance.base import Covariance
from torchda.errors import InputError
from torchda.offline.covariance import estimate_on_fields
from torchda.offline.fields import Fields
from torchda.offline.options import with_vertical_radius
from torchda.settings import check_choice


def estimate(
    fields: Fields,
    form: str | None = None,
    *,
    pairs: bool = False,
    length: float | Mapping[str, float] | None = None,
    local_std: bool = False,
    rank: int | None = None,
    radius: float | None = None,
    vertical_radius: float | str | None = None,
) -> Covariance:
    """B for `analyse`, from an ensemble or from pairs of forecasts. `torchda.io.save_covariance` stores it.

    Args:
        fields: The forecasts, from `read_fields`.
        form: `balanced`, which is the model's own; or `separable`, `diagonal`, `low_rank` or `dense`. By default
            the model's own, if it has one and no setting of another is given, and else `separable`.
        pairs: Whether the first half of the members are long forecasts, and the second half short ones that are
            valid at the same times (the NMC method).
        length: The horizontal one of a `separable` B, for all variables or by name; fitted where not given.
        local_std: Whether its std differs by cell, and not only by level.
        rank: For `low_rank`.
        radius: Of the taper of a `dense` estimate, with `vertical_radius` as in `analyse`.
        vertical_radius: See above.
    """
    check_choice("form", form, (None, "balanced", "separable", "diagonal", "low_rank", "dense"))
    half = len(fields.members) // 2
    if pairs:
        _require_pairs(fields)

    def sample(members: Tensor) -> Tensor:
        # The difference of two forecasts with independent errors has twice their covariance.
        return (members[:half] - members[half:]) / math.sqrt(2) if pairs else members

    options: dict[str, Any] = {"length": length, "local_std": local_std, "rank": rank, "radius": radius}
    given = [name for name, value in options.items() if value]
    if form == "balanced" and given:
        raise InputError(f"{given[0]} has no meaning for form=balanced: leave it out")
    if form == "balanced" or (
        form is None and not given and set(fields.names) == set(fields.model.state() or ())
    ):
        if (B := fields.model.estimate(sample)) is not None:
            return B
        if form:
            raise InputError(
                "form=balanced needs a model that is known, and all its prognostic variables: use separable"
            )
    fields, scale = with_vertical_radius(fields, radius, vertical_radius)
    return estimate_on_fields(
        fields, sample(fields.members), form or "separable", vertical_scale=scale, **options
    )


def _require_pairs(fields: Fields) -> None:
    files, (half, odd) = fields.model.files, divmod(len(fields.members), 2)
    if odd:
        raise InputError(
            f"{len(fields.members)} forecasts make no pairs: give as many long ones as short ones"
        )
    paths = [path for path, count in zip(files.paths, files.counts, strict=True) for _ in range(count)]
    for i, (long, short) in enumerate(zip(files.times[:half], files.times[half:], strict=True)):
        # A number without a date may be the forecast's lead.
        if isinstance(long, str) and isinstance(short, str) and long != short:
            raise InputError(
                f"{paths[i]} is valid at {long}, and its partner {paths[half + i]} at {short}: "
                "give long and short forecasts for the same times, in the same order"
            )
