"""The pressure, geopotential and column mass that go with a change of temperature, humidity and surface pressure.

The changes are hydrostatic, and the background keeps whatever departure from that balance it has. Arrays are
`(..., levels, south_north, west_east)`.
"""

from collections.abc import Mapping

import torch
from torch import Tensor

from torchda.offline.model import FileModel
from torchda.offline.quantities import EPSILON, KAPPA, R_DRY, exner

_NEEDED = {"T", "QVAPOR", "P", "PB", "PH", "PHB"}


def layers(interfaces: Tensor, dim: int) -> Tensor:
    count = interfaces.shape[dim] - 1
    return (interfaces.narrow(dim, 0, count) + interfaces.narrow(dim, 1, count)) / 2


def moist_theta(theta: Tensor, ratio: Tensor) -> Tensor:
    return theta * (1 + ratio / EPSILON)


def has_air(model: FileModel) -> bool:
    return _NEEDED <= set(model.files.variables)


class Air:
    """The columns of a background: of each member, or of their mean.

    Attributes:
        theta: The potential temperature.
        ratio: The mixing ratio.
        pressure: In Pa.
        thickness: Of each layer, in geopotential.
        mass: Its dry air, in Pa.
        share: Its part of a change in the column's dry air.
        above: The part of the layers above the file's, if it holds only the lower ones.
    """

    def __init__(self, model: FileModel, mean: bool = False) -> None:
        def read(name: str) -> Tensor:
            return model.whole(name).mean(0) if mean else model.whole(name)

        def profile(name: str) -> Tensor:
            return torch.from_numpy(model.files.plain(name))[:, None, None]

        known = set(model.files.variables)
        self.theta, self.ratio, self.pressure = read("T") + 300, read("QVAPOR"), read("P") + read("PB")
        self.thickness = (read("PH") + read("PHB")).diff(dim=-3)
        if {"MU", "MUB"} <= known and known & {"DNW", "ZNW"}:
            step = -(profile("DNW") if "DNW" in known else profile("ZNW").diff(dim=0))
            hybrid = model.files.attributes.get("HYBRID_OPT", 0) > 0 and {"C1H", "C2H"} <= known
            self.share = step * profile("C1H") if hybrid else step
            self.mass = self.share * (read("MU") + read("MUB")) + (step * profile("C2H") if hybrid else 0)
        else:  # The gas law gives the layers' mass, and the column reaches up to zero pressure.
            self.mass = self.thickness / self.volume(self.theta, self.ratio, self.pressure)
            top = self.pressure[..., -1:, :, :] - self.mass[..., -1:, :, :] / 2
            self.share = self.mass / (self.mass.sum(-3, keepdim=True) + top)
        self.above = (1 - self.share.sum(-3, keepdim=True)).clamp(min=0)

    @staticmethod
    def volume(theta: Tensor, ratio: Tensor, pressure: Tensor) -> Tensor:
        """That of a kilogram of dry air."""
        return R_DRY * moist_theta(theta, ratio) * exner(pressure) / pressure

    def column_change(self, surface: Tensor, moister: Tensor, ratio: Tensor) -> Tensor:
        """The change of MU from those of the surface pressure and the mixing ratio, which becomes `ratio`."""
        vapour = (moister * self.mass).sum(-3, keepdim=True)
        return (surface - vapour) / (self.above + ((1 + ratio) * self.share).sum(-3, keepdim=True))

    def pressure_change(self, column: Tensor, moister: Tensor, ratio: Tensor) -> tuple[Tensor, Tensor]:
        """The change at the levels, which is that of the weight above them, and at the surface."""
        added = (1 + ratio) * self.share * column + moister * self.mass
        total = self.above * column + added.sum(-3, keepdim=True)
        return total - added.cumsum(-3) + added / 2, total

    def linear(self, warmer: Tensor, moister: Tensor, surface: Tensor) -> dict[str, Tensor]:
        """WRF's variables' first-order changes, from those of temperature, mixing ratio and surface pressure."""
        column = self.column_change(surface, moister, self.ratio)
        pressure = self.pressure_change(column, moister, self.ratio)[0]
        relative, heated = pressure / self.pressure, warmer / (self.theta * exner(self.pressure))
        swelling = heated - relative + moister / (EPSILON + self.ratio) + column * self.share / self.mass
        theta = self.theta * (heated - KAPPA * relative)
        return {"T": theta, "MU": column, "P": pressure, "PH": _raised(self.thickness * swelling)}


def _raised(thicker: Tensor) -> Tensor:
    return torch.nn.functional.pad(thicker.cumsum(-3), (0, 0, 0, 0, 1, 0))


def balanced(model: FileModel, analysed: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """MU, P, PH, THM and TH2 for analysed members, as far as the files have them."""
    known, found = set(model.files.variables), {}

    def new(name: str) -> Tensor:
        return analysed[name] if name in analysed else model.whole(name)

    def change(name: str) -> Tensor:
        return new(name) - model.whole(name)

    if has_air(model) and {"T", "QVAPOR", "PSFC", "MU"} & set(analysed):
        air, ratio, moister = Air(model), new("QVAPOR"), change("QVAPOR")
        if "MU" in analysed and "PSFC" not in analysed:
            column = change("MU")
        else:
            surface = change("PSFC") if "PSFC" in known else torch.zeros_like(moister[:, :1])
            column = air.column_change(surface, moister, ratio)
        pressure, surface = air.pressure_change(column, moister, ratio)
        volumes = (
            air.volume(new("T") + 300, ratio, air.pressure + pressure),
            air.volume(air.theta, air.ratio, air.pressure),
        )
        swelling = volumes[0] / volumes[1] * (1 + column * air.share / air.mass) - 1
        changes = {"MU": column, "P": pressure, "PH": _raised(air.thickness * swelling)}
        changes |= {"PSFC": surface} if "MU" in analysed and "PSFC" not in analysed else {}
        found = {name: model.whole(name) + values for name, values in changes.items() if name in known}
    if "THM" in known and {"T", "QVAPOR"} & set(analysed):
        moist = model.files.attributes.get("USE_THETA_M", 0) > 0
        found["THM"] = moist_theta(new("T") + 300, new("QVAPOR")) - 300 if moist else new("T")
    if {"TH2", "T2", "PSFC"} <= known and {"T2", "PSFC"} & set(analysed):
        factor = new("T2") / model.whole("T2") * exner(model.whole("PSFC")) / exner(new("PSFC"))
        found["TH2"] = model.whole("TH2") * factor
    return found
