"""Several observations into one."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray


def groups(keys: pd.DataFrame) -> NDArray[np.intp]:
    """The number of each row's group, counted in sorted order."""
    return keys.groupby(list(keys.columns), dropna=False, sort=True).ngroup().to_numpy()


def combine(frame: pd.DataFrame, group: NDArray[Any], averaged: Sequence[str] = ()) -> pd.DataFrame:
    r"""One row for each group, in the order of the groups.

    Values with independent errors carry the same information as their weighted mean,

    .. math:: \bar y = \bar\sigma^2 \sum_i y_i / \sigma_i^2, \qquad \bar\sigma^{-2} = \sum_i \sigma_i^{-2}.

    A group in which an error is not given has the plain mean, and no error. The truth and the columns `averaged`
    get the same weights; the other columns are those of the group's first row.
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
    for name in ("value", "truth", *averaged):
        base = merged[name].to_numpy()
        merged[name] = base + np.bincount(group, weight * (frame[name].to_numpy() - base[group])) / total
    merged["std"] = smallest / np.sqrt(total)
    return merged
