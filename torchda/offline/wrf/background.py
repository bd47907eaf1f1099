"""The stream function covariance from WRF's variables, and as a covariance of them."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchda.covariance.base import Covariance
from torchda.covariance.stream_function import StreamFunctionCovariance
from torchda.covariance.stream_function_estimation import estimate_stream_function
from torchda.errors import InputError
from torchda.offline.layout import Field
from torchda.offline.model import FileModel
from torchda.offline.quantities import exner, saturation
from torchda.offline.wrf.balance import Air, has_air, layers


def _fits(model: FileModel) -> bool:
    return has_air(model) and {"U", "V", "PSFC"} <= set(model.files.variables)


def _grid(model: FileModel) -> dict[str, Any]:
    attributes = model.files.attributes
    if "DX" not in attributes or abs(attributes.get("DY", attributes["DX"]) / attributes["DX"] - 1) > 1e-3:
        raise InputError(
            "this B needs square cells, given by the attributes DX and DY: estimate form=separable"
        )
    factors = {
        key: model.whole(name)[0, 0] if name in model.files.variables else 1.0
        for key, name in (("map_u", "MAPFAC_U"), ("map_v", "MAPFAC_V"))
    }
    return {"spacing": float(attributes["DX"]), **factors}


def estimate(model: FileModel, sample: Callable[[Tensor], Tensor]) -> Covariance | None:
    """Humidity is taken over the mean state's saturation, so that it does not change with the temperature."""
    if not _fits(model):
        return None
    pressure, ratio = model.whole("P") + model.whole("PB"), model.whole("QVAPOR")
    temperature = (model.whole("T") + 300) * exner(pressure)
    humidity = ratio / (1 + ratio) / saturation(temperature.mean(0), pressure.mean(0))
    members = model.whole("U"), model.whole("V"), temperature, humidity, model.whole("PSFC")[:, 0]
    return estimate_stream_function(*map(sample, members), **_grid(model))


def on_state(model: FileModel, B: Covariance, fields: Sequence[Field]) -> Covariance | None:
    if not isinstance(B, StreamFunctionCovariance):
        return None
    if not _fits(model) or not all(field.valid.all() for field in fields):
        raise InputError(
            "this B needs all of U, V, T, QVAPOR, P, PB, PH, PHB and PSFC, unmasked: give whole files"
        )
    levels, *shape = model.whole("T").shape[1:]
    grid = _grid(model)
    if (levels, round(grid["spacing"])) != (B.levels, round(B.spacing)):
        raise InputError(
            f"B is for {B.levels} levels and cells of {B.spacing:g} m, and the members have {levels} and "
            f"{grid['spacing']:g} m: make B from files like these, with `torchda estimate`"
        )
    return OnState(model, B.on_grid(shape, **grid), fields)


class OnState(Covariance):
    """A covariance of wind, temperature, humidity and surface pressure, as one of the state's variables.

    The mass fields follow in balance, linearised about the members' mean. The surface diagnostics move with the
    lowest level, the wind in the ratio of the two speeds. Other variables, such as W, have no variance.
    """

    def __init__(self, model: FileModel, B: StreamFunctionCovariance, fields: Sequence[Field]) -> None:
        super().__init__()
        self.physical, self._air = B, Air(model, mean=True)
        self._sizes = {field.name: field.valid.size for field in fields}
        self._shapes = [model.whole(name).shape[1:] for name in ("U", "V", "T", "QVAPOR", "PSFC")]
        air = self._air
        self._moistening = (
            saturation(air.theta * exner(air.pressure), air.pressure) * (1 + air.ratio).square()
        )
        self._slowing = torch.ones((), dtype=torch.float64, device="cpu")
        if {"U10", "V10"} <= set(model.files.variables):
            u, v, u10, v10 = (model.whole(name).mean(0)[:1] for name in ("U", "V", "U10", "V10"))
            self._slowing = (u10.hypot(v10) / layers(u, -1).hypot(layers(v, -2))).nan_to_num(1).clamp(0.3, 1)

    @property
    def size(self) -> int:
        return sum(self._sizes.values())

    def control_size(self, size: int) -> int:
        return self.physical.control_size(self.physical.size)

    def sqrt(self, v: Tensor) -> Tensor:
        parts = self.physical.sqrt(v).split([shape.numel() for shape in self._shapes], -1)
        u, w, warmer, humidity, surface = (
            x.unflatten(-1, shape) for x, shape in zip(parts, self._shapes, strict=True)
        )
        if self._air.theta.device != v.device or self._air.theta.dtype != v.dtype:
            vars(self._air).update({name: values.to(v) for name, values in vars(self._air).items()})
        moister, slowing = humidity * self._moistening.to(v), self._slowing.to(v)
        changes = self._air.linear(warmer, moister, surface) | {
            "U": u,
            "V": w,
            "QVAPOR": moister,
            "PSFC": surface,
            "T2": warmer[..., :1, :, :],
            "Q2": moister[..., :1, :, :],
            "U10": slowing * layers(u[..., :1, :, :], -1),
            "V10": slowing * layers(w[..., :1, :, :], -2),
        }
        batch = v.shape[:-1]
        return torch.cat(
            [
                changes[name].flatten(-3) if name in changes else v.new_zeros(*batch, size)
                for name, size in self._sizes.items()
            ],
            -1,
        )

    def sqrt_adjoint(self, x: Tensor) -> Tensor:
        zero = x.new_zeros(*x.shape[:-1], self.control_size(self.size))
        return torch.func.vjp(self.sqrt, zero)[1](x)[0]
