"""The tapers of a small problem's gain, as matrices."""

import torch
from torch import Tensor

from torchda.localization.geometry import listed, separation, stand_ins
from torchda.localization.tapering import shape_of
from torchda.localization.weights import Localization
from torchda.numerics.lazy import uncompiled
from torchda.settings import cache_of, cached, tracked


@uncompiled
def gain_tapers(localization: Localization, where: Tensor, x: Tensor) -> tuple[Tensor, ...]:
    """From observations at `where` to each other `(..., p, p)`, and to the variables `(..., p, n)`.

    The distances are kept on the device of `x`, so a radius that is being trained costs no search and no copy.
    """
    geometry, cache = localization.geometry, cache_of(localization)
    key = "gain", x.dtype, x.device

    def measured() -> Tensor:
        points = listed(geometry, where)
        return separation(geometry, torch.cat([points, stand_ins(geometry)]), points[:, None]).to(x)

    def tapered(distances: Tensor) -> tuple[Tensor, ...]:
        taper = shape_of(localization.taper)[0](distances / localization.read_setting("radius", x, 2))
        return tuple(part.contiguous() for part in taper.split([len(where), geometry.size], -1))

    if tracked(where):
        return tapered(measured())
    known = cache.get((key, "distances"))
    if known is None or not (known[0] is where or torch.equal(known[0], where)):
        cache.pop(key, None)
        with torch.inference_mode(False):
            known = cache[key, "distances"] = where, measured()
    owner, tapers = cached(localization, key, lambda: (known, tapered(known[1])))
    return tapers if owner is known else tapered(known[1])
