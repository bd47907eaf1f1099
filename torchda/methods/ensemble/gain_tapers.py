"""The tapers of a small problem's gain, as matrices."""

import torch
from torch import Tensor

from torchda.localization.geometry import listed, separation, stand_ins
from torchda.localization.tapering import shape_of
from torchda.localization.weights import Localization
from torchda.runtime.cache import cached, uncompiled


@uncompiled
def gain_tapers(localization: Localization, where: Tensor, x: Tensor) -> tuple[Tensor, ...]:
    """The taper from observations at `where` to each other `(..., p, p)`, and to the variables `(..., p, n)`.

    The distances are kept on the device of `x`, so a radius that is being trained costs no search and no copy.
    """
    geometry, form = localization.geometry, (x.dtype, x.device)

    def measure() -> Tensor:
        points = listed(geometry, where)
        return separation(geometry, torch.cat([points, stand_ins(geometry)]), points[:, None]).to(x)

    def compute() -> tuple[Tensor, ...]:
        distances = cached(localization, ("distances", form), measure, depends_on=[geometry, where])
        taper = shape_of(localization.taper)[0](distances / localization.read_setting("radius", x, 2))
        return tuple(part.contiguous() for part in taper.split([len(where), geometry.size], -1))

    return cached(localization, ("gain", form), compute, depends_on=[localization, where])
