"""Observations on a regular sequence of cycles, as the methods take them."""

import dataclasses
import re
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchda.errors import InputError
from torchda.io.observations.dates import DATE, moment
from torchda.io.observations.merging import combine, groups
from torchda.io.observations.source import count
from torchda.settings import check_integer

_MONTH = 30.436875 * 86400e6
_ONE_MONTH = np.timedelta64(1, "M")


@dataclasses.dataclass(frozen=True, eq=False)
class CycledObservations:
    """Observations at `T` cycles and `p` sites, on the CPU.

    Attributes:
        y: The values, with NaN for gaps, `(T, p)`. The withheld ones are among them.
        std: Their errors, with NaN where not given, `(T, p)`.
        truth: The true values, `(T, p)`, or None.
        withheld: Which values are for verification only, `(T, p)`.
        times: The time of each cycle, `(T,)`.
        network: The station, variable, index and coordinates of each site, and the table's units and the like.
        rejected: The number of values dropped or merged, by reason.
    """

    y: Tensor
    std: Tensor
    truth: Tensor | None
    withheld: Tensor
    times: NDArray[Any]
    network: pd.DataFrame
    rejected: dict[str, int]


def interval(step: Any, dated: bool, name: str) -> float:
    """A length of time as a number, which for dates is in microseconds."""
    try:
        if not dated:
            length = float(step)
        elif isinstance(step, int | float) or (isinstance(step, str) and not re.search("[a-zA-Z:]", step)):
            length = np.nan
        else:
            if isinstance(step, str):
                step = re.sub(r"(?<![a-z])[dw]\b", lambda unit: unit[0].upper(), step.lower())
                step = step if re.search(r"\d", step) else f"1{step}"
            length = pd.Timedelta(step) / pd.Timedelta(1, "us")
    except (TypeError, ValueError, OverflowError):
        length = np.nan
    if not 0 < length < np.inf:
        kind = "dates: give a length such as '6h' or '1d'" if dated else "numbers: give a positive number"
        raise InputError(f"{name} is {step!r}, and the times are {kind}")
    return length


def elapsed(times: NDArray[Any], start: Any) -> NDArray[np.float64]:
    return (times - start) / np.timedelta64(1, "us") if times.dtype.kind == "M" else times - start


def to_cycles(
    name: str,
    frame: pd.DataFrame,
    listed: NDArray[Any] | None,
    sites: tuple[list[str], pd.DataFrame | None, dict[str, Any]],
    rejected: dict[str, int],
    start: Any,
    step: Any,
    cycles: int | None,
    max_cells: float,
) -> CycledObservations:
    """`ObservationTable.to_cycles`, from the table's rows, `listed` times, and site columns, sites and details."""
    if frame.empty:
        raise InputError(f"{name}: no observations are left: loosen the quality control")
    times = frame["time"].to_numpy()
    known = np.unique(times) if listed is None else np.union1d(listed, times)
    dated = times.dtype.kind == "M"
    start = known[0] if start is None else moment(start, times, "start")
    cycles = None if cycles is None else check_integer("cycles", cycles)

    months = _months(step, known) if dated else 0
    if months:
        length = months * _MONTH
    elif step is not None:
        length = interval(step, dated, "step")
    elif len(known) == 1 and start == known[0] and cycles in (None, 1):
        length = 1.0
    elif not (length := _regular(elapsed(known, known[0]))):
        example = "'6h'" if dated else "0.05"
        raise InputError(
            f"{name}: the times are not regular: pass step, the time between cycles, such as {example}"
        )

    last = np.floor(elapsed(known[-1:], start)[0] / length + 0.5)
    if (cycles or last) > max_cells:
        raise _too_large(name, cycles or last + 1, 1, max_cells)
    if months:
        grid = _calendar(start, months, max(int(last), cycles or 0, 0) + 2, known)
        edges = grid[:-1] + np.diff(grid) / 2
        cycle = np.searchsorted(edges, times, side="right") - (times < start - (edges[0] - start))
        last = np.searchsorted(edges, known[-1], side="right")
    else:
        cycle = np.floor(elapsed(times, start) / length + 0.5)
    total = cycles or int(last) + 1
    inside = (cycle >= 0) & (cycle < total)
    if not inside.any():
        raise InputError(
            f"{name}: the times, {known[0]} to {known[-1]}, miss every cycle: change start or cycles"
        )
    count(rejected, "outside the cycles", (~inside).sum())
    frame = frame[inside]

    site, network = _network(frame[sites[0]], sites[1])
    for column, gap in sites[2].items():
        network[column] = frame[column].groupby(site).first().reindex(network.index, fill_value=gap)
    if total * len(network) > max_cells:
        raise _too_large(name, total, len(network), max_cells)
    frame = frame.assign(cell=cycle[inside].astype(np.int64) * len(network) + site)
    if frame["cell"].duplicated().any():
        before = len(frame)
        frame = frame.drop_duplicates(["cell", "time", "value", "std", "withheld"])
        count(rejected, "duplicate", before - len(frame))
        # A withheld value must not leak into one that is assimilated.
        shadowed = frame["withheld"] & frame["cell"].isin(frame["cell"][~frame["withheld"]])
        count(rejected, "withheld beside an assimilated value", shadowed.sum())
        kept = frame[~shadowed].sort_values(["cell", "value", "std"])
        frame = combine(kept, kept["cell"].to_numpy())
        count(rejected, "merged in a cycle", len(kept) - len(frame))

    def dense(column: str, gap: Any) -> Tensor:
        array = np.full(total * len(network), gap)
        array[frame["cell"].to_numpy()] = frame[column].to_numpy()
        return torch.from_numpy(array.reshape(total, -1))

    if not months:
        offsets = np.arange(total) * length
        grid = start + (offsets.round().astype("timedelta64[us]") if dated else offsets)
    truth = dense("truth", np.nan) if frame["truth"].notna().any() else None
    y, std, withheld = dense("value", np.nan), dense("std", np.nan), dense("withheld", False)
    return CycledObservations(y, std, truth, withheld, grid[:total], network, rejected)


def _too_large(name: str, cycles: float, sites: int, limit: float) -> InputError:
    size = f"{cycles:,.0f} cycles" + (f" of {sites:,} sites" if sites > 1 else "")
    return InputError(
        f"{name}: {size} are over the limit of {limit:,.0f} cells: "
        "use a longer step, fewer cycles, or average the data; or raise max_cells"
    )


def _network(keys: pd.DataFrame, sites: pd.DataFrame | None) -> tuple[NDArray[np.intp], pd.DataFrame]:
    """The site of each row, and the sites."""
    if sites is not None and _tell_apart(list(sites.columns), keys):
        group = groups(pd.concat([sites, keys[sites.columns]], ignore_index=True))
        position = pd.Index(group[: len(sites)])
        if position.is_unique and ((site := position.get_indexer(group[len(sites) :])) >= 0).all():
            return site, sites.reset_index(drop=True)
    # By state index first, and with station 2 before station 10.
    rank = {}
    for name in ("variable", "station"):
        codes, names = pd.factorize(keys[name])
        natural = [(re.sub(r"\d+", lambda digits: digits[0].zfill(20), name), name) for name in names]
        rank[name] = np.argsort(sorted(range(len(names)), key=natural.__getitem__))[codes]
    site = groups(keys.assign(**rank)[["index", "variable", "station", *keys.columns[3:]]])
    return site, keys.iloc[np.unique(site, return_index=True)[1]].reset_index(drop=True)


def _tell_apart(columns: list[str], keys: pd.DataFrame) -> bool:
    """Whether some of the columns make as many sites as all do."""
    if columns == list(keys.columns):
        return True
    return set(columns) < set(keys) and groups(keys[columns]).max() == groups(keys).max()


def _regular(times: NDArray[np.float64]) -> float:
    """The step of distinct times that lie on a grid, apart from gaps and rounding; else 0."""
    steps = np.diff(times)
    steps = steps[steps > 1e-12 * times[-1]]
    if not len(steps):
        return 0.0
    usual = steps[steps < 1.1 * steps.min()]
    if len(usual) < len(steps) / 3:
        return 0.0
    step = times[-1] / (steps / usual.mean()).round().sum()
    return float(step) if abs(times / step - (times / step).round()).max() < 0.02 else 0.0


def _months(step: Any, known: NDArray[Any]) -> int:
    """The number of calendar months in a step, or 0 if it has a fixed length."""
    if step is not None:
        match = re.fullmatch(r"([1-9]\d*)? *(?:(M[SE]?|mo|months?)|Y[SE]?|y|yr|years?)", str(step).strip())
        return int(match[1] or 1) * (1 if match[2] else 12) if match else 0
    month = known.astype("datetime64[M]")
    if len(known) > 1 and any(
        len(np.unique(known - edge.astype(DATE))) == 1 for edge in (month, month + _ONE_MONTH)
    ):
        return round(_regular((month - month[0]).astype(np.float64)))
    return 0


def _calendar(start: Any, months: int, size: int, known: NDArray[Any]) -> NDArray[Any]:
    """Times some months apart, on the start's day of the month, or at the months' ends."""
    month = start.astype("datetime64[M]") + _ONE_MONTH * months * np.arange(size)
    day = start.astype("datetime64[D]")
    ends = (month + _ONE_MONTH).astype("datetime64[D]") - np.timedelta64(1, "D")
    same = month.astype("datetime64[D]") + (day - month[0].astype("datetime64[D]"))
    at_ends = day == ends[0] and pd.DatetimeIndex(known).is_month_end.all()
    return (ends if at_ends else np.minimum(same, ends)).astype(DATE) + (start - day)
