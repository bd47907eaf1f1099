"""Several observations into one."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchda.io import units
from torchda.io.observations.headers import bare


def groups(keys: pd.DataFrame) -> NDArray[np.intp]:
    """The number of each row's group, counted in sorted order."""
    return keys.groupby(list(keys.columns), dropna=False, sort=True).ngroup().to_numpy()


def combine(frame: pd.DataFrame, group: NDArray[Any], averaged: Sequence[str] = ()) -> pd.DataFrame:
    r"""One row for each group, in the order of the groups.

    Values with independent errors carry the same information as their weighted mean,

    .. math:: \bar y = \bar\sigma^2 \sum_i y_i / \sigma_i^2, \qquad \bar\sigma^{-2} = \sum_i \sigma_i^{-2}.

    A group in which an error is not given has the plain mean, and no error. The truth and the columns `averaged`
    get the same weights; the other columns are those of the group's first row. Directions are averaged
    as angles, so that 350° and 10° give 0°.
    """
    _, first, group, sizes = np.unique(group, return_index=True, return_inverse=True, return_counts=True)
    merged = frame.iloc[first].reset_index(drop=True)
    if len(merged) == len(frame):
        return merged
    std = frame["std"].to_numpy()
    smallest = np.full(len(sizes), np.inf)
    with np.errstate(invalid="ignore"):
        np.minimum.at(smallest, group, std)
    weight = np.nan_to_num((smallest[group] / std) ** 2, nan=1.0)
    total = np.bincount(group, weight)
    turn = np.where(sizes > 1, _full_turn(merged), np.nan)
    for name in ("value", "truth", *averaged):
        base, values = merged[name].to_numpy(), frame[name].to_numpy()
        merged[name] = base + np.bincount(group, weight * (values - base[group])) / total
        if name in ("value", "truth") and not np.isnan(turn).all():
            merged[name] = merged[name].where(np.isnan(turn), _mean_angle(values, group, weight, turn))
    merged["std"] = smallest / np.sqrt(total)
    return merged


def _full_turn(frame: pd.DataFrame) -> NDArray[np.float64]:
    """A full turn in each row's unit, and NaN where the row is no direction."""
    turn = np.full(len(frame), np.nan)
    for column in ("station", "variable", "standard_name"):
        if column in frame:
            named = [
                n
                for n in frame[column].unique()
                if bare(n).endswith(("fromdirection", "todirection", "winddirection"))
            ]
            turn[frame[column].isin(named)] = 360
    for unit in frame["units"].unique() if "units" in frame else ():
        # To UDUNITS any plain number is an angle in radians.
        if units.parse(unit) and units.parse(unit) == units.parse("degree"):
            turn[frame["units"] == unit] = 360
        elif unit.lower() in ("rad", "radian", "radians"):
            turn[(frame["units"] == unit) & ~np.isnan(turn)] = 2 * np.pi
    return turn


def _mean_angle(values: Any, group: Any, weight: Any, turn: Any) -> Any:
    """The weighted mean of each group's angles, taken within half a turn of their resultant."""
    phase = 2 * np.pi * values / turn[group]
    sine, cosine = (np.bincount(group, weight * part(phase)) for part in (np.sin, np.cos))
    centre = np.arctan2(sine, cosine) * turn / (2 * np.pi)
    near = values - turn[group] * np.round((values - centre[group]) / turn[group])
    mean = np.bincount(group, weight * near) / np.bincount(group, weight)
    return np.where(np.bincount(group, values < 0) > 0, mean, mean % turn)


def in_common_units(frame: pd.DataFrame) -> pd.DataFrame:
    """The rows with each variable, and each kind of level, in its commonest unit. What cannot be converted stays."""
    for owner, label, columns in (
        ("variable", "units", ["value", "truth"]),
        ("level_kind", "level_units", ["level"]),
    ):
        if not {owner, label, *columns} <= set(frame):
            continue
        usual: dict[str, str] = {}
        for (name, unit), _ in (
            frame.groupby([owner, label]).size().sort_values(ascending=False, kind="stable").items()
        ):
            if (
                unit
                and usual.setdefault(name, unit) != unit
                and (change := units.conversion(unit, usual[name]))
            ):
                # Series without a variable or a place need not be of one quantity.
                if name or label == "level_units" or {"x", "latitude"} & set(frame):
                    frame, rows = frame.copy(), (frame[owner] == name) & (frame[label] == unit)
                    frame.loc[rows, columns] = frame.loc[rows, columns] * change[0] + change[1]
                    frame.loc[rows, "std"] *= change[0] if label == "units" else 1
                    frame.loc[rows, label] = usual[name]
    return frame
