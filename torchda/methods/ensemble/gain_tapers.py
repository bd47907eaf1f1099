"""The tapers of a small problem's gain, as matrices."""

import torch
from torch import Tensor

from torchda.localization.geometry import as_point_list, measure_distance, pad_coordinates
from torchda.localization.tapering import get_function_and_support
from torchda.localization.weights import Localization
from torchda.runtime.cache import compute_cached, hide_from_compiler


@hide_from_compiler
def form_gain_tapers(localization: Localization, where: Tensor, x: Tensor) -> tuple[Tensor, ...]:
    """The taper from observations at `where` to each other `(..., p, p)`, and to the variables `(..., p, n)`.

    The distances are kept on the device of `x`, so a radius that is being trained costs no search and no copy.
    """
    geometry, form = localization.geometry, (x.dtype, x.device)

    def measure() -> Tensor:
        points = as_point_list(geometry, where)
        targets = torch.cat([points, pad_coordinates(geometry)])
        return measure_distance(geometry, targets, points[:, None]).to(x)

    def compute() -> tuple[Tensor, ...]:
        distances = compute_cached(localization, ("distances", form), measure, depends_on=[geometry, where])
        taper = get_function_and_support(localization.taper)[0](
            distances / localization.read_setting("radius", x, 2)
        )
        return tuple(part.contiguous() for part in taper.split([len(where), geometry.size], -1))

    return compute_cached(localization, ("gain", form), compute, depends_on=[localization, where])
