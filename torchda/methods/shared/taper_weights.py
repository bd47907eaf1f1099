"""The weights that a filter gives its observations, with all the options of a `Tapering`."""

from collections.abc import Collection, Sequence

import torch
from torch import Tensor

from torchda.errors import InputError
from torchda.localization.geometry import Geometry, trace_lineage
from torchda.localization.tapering import (
    OPTIONS,
    Tapering,
    Tapers,
    call_in_own_dtype,
    check_taper,
    list_options,
    name_factor,
    require_radius,
)
from torchda.localization.weights import Localization, PairOptions, Weights, compute_sparse_weights
from torchda.observations.operators import find_observed_entries
from torchda.settings import Setting
from torchda.system import System, locate_observations, resolve_observing


def build_localization(
    system: System, radius: Setting | None, taper: Tapers, owner: str, takes: Collection[str] = ()
) -> Localization | None:
    """The localization of the method `owner`, which honours the options that it `takes`; None without a radius.

    `"serial"` among those options says that it updates the later observations too.
    """
    check_taper(taper, owner, takes)
    require_radius(radius, taper)
    if radius is None:
        return None
    if isinstance(taper, Tapering) and list_options(taper):
        return LocalizationWithOptions(system, radius, taper, owner if "serial" in takes else None)
    return Localization(system.geometry, radius, taper)


def compute_local_weights(
    localization: Localization,
    locations: Tensor,
    mask: Tensor | None,
    like: Tensor,
    *,
    per_site: bool = False,
    forecast: tuple[Tensor, Tensor] | None = None,
) -> Weights:
    """The sparse taper from the observations to the variables.

    Args:
        localization: Gives the geometry, the radius and the taper with its options.
        locations: Of the observations, `(p,)` or `(p, d)`.
        mask: Marks the observations that are present, `(..., p)`; None if all are.
        like: Gives the dtype and the device.
        per_site: Give one row for each site, which its variables share, unless an option makes their weights differ.
        forecast: The members `(..., N, n)` and their predictions `(..., N, p)`. Without it no adaptive factor is
            applied.
    """
    geometry = localization.geometry
    if not isinstance(localization, LocalizationWithOptions):
        return localization.sparse(geometry.per_site if per_site else geometry, locations, like=like)
    taper = localization.taper
    per_site = per_site and not (taper.by_variable or taper.off or taper.adaptive)
    targets = geometry.per_site if per_site else geometry
    weights = compute_sparse_weights(
        localization,
        targets,
        locations,
        like,
        pairs=lambda: localization.pairs(targets, len(locations)),
        ranked=bool(taper.nearest),
    )
    weights = keep_nearest(weights, mask, taper.nearest) if taper.nearest else weights
    return apply_adaptive_taper(weights, taper, *forecast) if taper.adaptive and forecast else weights


def is_adaptive(localization: Localization) -> bool:
    return "adaptive" in list_options(localization.taper)


def apply_adaptive_taper(
    weights: Weights, taper: Tapering, rows: Tensor, predicted: Tensor, flipped: bool = False
) -> Weights:
    """The `weights` times the adaptive factor between `rows` `(..., N, m)` and `predicted` `(..., N, p)`.

    The `rows` belong to the weights' targets, or to their sources if `flipped`.
    """
    groups = []
    for tiles in weights.groups:
        updated, observed = (tiles.sources, tiles.targets) if flipped else (tiles.targets, tiles.sources)
        factor = call_in_own_dtype(taper.adaptive, rows.mT[..., updated, :], predicted.mT[..., observed, :])
        if factor.shape[-3:] != (*updated.shape, observed.shape[-1]):
            raise InputError("adaptive gave the wrong shape: map (..., T, N) and (..., U, N) to (..., T, U)")
        groups.append(tiles._replace(weights=tiles.weights * (factor.mT if flipped else factor).clamp(min=0)))
    return Weights(groups, weights.slots)


def keep_nearest(weights: Weights, mask: Tensor | None, count: int) -> Weights:
    """The `weights` with only the `count` nearest present observations of each target left above zero."""
    groups = []
    for tiles, order in zip(weights.groups, weights.orders, strict=True):
        usable = tiles.weights > 0
        usable = usable if mask is None else usable & mask[..., tiles.sources[:, None]]
        order = order.expand(usable.shape)
        kept = usable.scatter(-1, order, usable.gather(-1, order).cumsum(-1) <= count)
        groups.append(tiles._replace(weights=tiles.weights * kept))
    return Weights(groups, weights.slots)


class LocalizationWithOptions(Localization):
    """A localization that knows the kinds of a system's observations. `serial` names a filter that updates them."""

    taper: Tapering
    _options = OPTIONS

    def __init__(self, system: System, radius: Setting, taper: Tapering, serial: str | None) -> None:
        super().__init__(system.geometry, radius, taper)
        names = getattr(self.geometry, "names", None) or tuple(map(str, range(self.geometry.variables)))
        self._variables = tuple(names)
        self._kinds: tuple[str, ...] = ("",)
        self._kind: Tensor | None = None  # Each local observation's index in `_kinds`.
        self._observed: Tensor | None = None  # The variable that each local observation observes.
        self._require(
            "variable", [*taper.by_variable, *(variable for _, variable in taper.off)], self._variables
        )
        by_row = serial is not None and (taper.by_variable or taper.off)
        if not (taper.by_kind or taper.off or by_row):
            return

        entries = find_observed_entries(system.observe, self.geometry.size - self.geometry.unlocated)
        observed = None if entries is None else (entries // len(self.geometry.sites)).tolist()
        if observed is None and taper.kinds is None:
            raise InputError(
                "the taper cannot tell the kinds of these observations: give it kinds, a name for each"
            )
        kinds = [self._resolve_name(kind) for kind in taper.kinds or observed or ()]
        self._kinds = tuple(dict.fromkeys(kinds if taper.kinds else self._variables))
        self._require("kind", [*taper.by_kind, *(kind for kind, _ in taper.off)], self._kinds)
        locations = locate_observations(resolve_observing(system, 0))
        if len(kinds) != len(locations):
            raise InputError(f"there are {len(kinds)} kinds for {len(locations)} observations: give one each")
        local = ~locations.reshape(len(kinds), -1)[:, 0].isnan()
        self._kind = _index_labels(kinds, self._kinds)[local]
        if by_row:
            variables = [self._resolve_name(label) for label in observed or kinds]
            if not set(variables) <= set(self._variables):
                raise InputError(
                    f"{serial} with a taper's by_variable or off must know what each observation observes: "
                    "give the variables' names as kinds, or use LETKF"
                )
            self._observed = _index_labels(variables, self._variables)[local]

    def pairs(self, targets: Geometry, count: int, serial: bool = False) -> PairOptions:
        """The options between the `targets` and `count` observations.

        If `serial`, they run from the observations to the targets and to the observations themselves.
        """
        taper, like = self.taper, torch.zeros((), dtype=torch.float64, device="cpu")

        def factors(option: str, labels: Sequence[str]) -> Tensor:
            given = {
                self._resolve_name(label): name_factor(option, label) for label in getattr(taper, option)
            }
            declared = (
                [given[name] for name in self._list_lineage(label) if name in given] for label in labels
            )
            values = [taper.read_setting(names[0], like) if names else like + 1 for names in declared]
            return torch.stack(torch.broadcast_tensors(*values), dim=-1)

        scale = (
            factors("by_variable", self._variables)[..., None] * factors("by_kind", self._kinds)[..., None, :]
        )
        on = like.new_ones(scale.shape[-2:])
        for seen, changed in taper.off:
            rows, columns = self._find_heirs(changed, self._variables), self._find_heirs(seen, self._kinds)
            for row in rows:
                on[row, columns] = 0
        variable = (torch.arange(targets.size, device="cpu") // len(targets.sites)).clamp(
            max=targets.variables - 1
        )
        kind = _repeat_labels(self._kind, count)
        if serial:
            return PairOptions(
                kind, torch.cat([variable, _repeat_labels(self._observed, count)]), scale.mT, on.mT
            )
        return PairOptions(variable, kind, scale, on)

    def _list_lineage(self, label: str) -> list[str]:
        """A label, followed by the names of any variables whose options it inherits."""
        if label not in self._variables:
            return [label]
        return [
            self._variables[number] for number in trace_lineage(self.geometry, self._variables.index(label))
        ]

    def _find_heirs(self, label: str, labels: Sequence[str]) -> list[int]:
        """The positions among `labels` of this one, and of those that inherit its options."""
        return [
            number
            for number, other in enumerate(labels)
            if self._resolve_name(label) in self._list_lineage(other)
        ]

    def _resolve_name(self, label: str | int) -> str:
        """A variable's name for its number, and any other label as it is."""
        label = str(label)
        return self._variables[int(label)] if label.isdigit() and int(label) < len(self._variables) else label

    def _require(self, what: str, labels: Sequence[str], known: Sequence[str]) -> None:
        if unknown := [label for label in labels if self._resolve_name(label) not in known]:
            raise InputError(f"the taper names the {what} {unknown[0]!r}: choose from {', '.join(known)}")


def _index_labels(labels: Sequence[str], known: Sequence[str]) -> Tensor:
    """The position of each of the `labels` among the `known` ones."""
    numbers = {label: number for number, label in enumerate(known)}
    return torch.tensor([numbers[label] for label in labels], device="cpu")


def _repeat_labels(labels: Tensor | None, count: int) -> Tensor:
    """The `labels` for `count` observations: those of one time, or of a window's times laid end to end."""
    if labels is None:
        return torch.zeros(count, dtype=torch.long, device="cpu")
    if count % len(labels):
        raise InputError(
            f"the taper has {len(labels)} kinds for {count} observations: keep their number fixed"
        )
    return labels.repeat(count // len(labels))
