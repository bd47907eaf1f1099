"""NumPy arrays and pandas objects to observations."""

from typing import Any

import pandas as pd

from torchda.io.observations import headers
from torchda.io.observations.source import Source, listed
from torchda.io.observations.table import ObservationTable
from torchda.io.observations.tabular import from_frame


def from_array(array: Any, source: Source) -> ObservationTable:
    """Values `(T,)` or `(T, p)`, or a table whose columns have fields or `names`."""
    options = source.options
    source.notes.setdefault("format", "array")
    if array.dtype.names:
        return from_frame(pd.DataFrame(array), source, rows_are_times=True)
    if array.ndim not in (1, 2) or not array.size:
        source.fail(f"the shape is {array.shape}: give (times, sites) or (times,)")
    frame = pd.DataFrame(array.reshape(len(array), -1))
    if options.names is not None:
        if len(listed(options.names)) != frame.shape[1]:
            source.fail(f"names= does not fit the {frame.shape[1]} columns: give one name for each")
        frame.columns = listed(options.names)
    if options.times is not None:
        if len(listed(options.times)) != len(frame):
            source.fail(f"times= does not fit the {len(frame)} rows: give one time for each")
        frame.insert(0, "time", pd.Series(listed(options.times)), allow_duplicates=True)
    return from_frame(frame, source, rows_are_times=True)


def from_pandas(data: Any, source: Source) -> ObservationTable:
    """A DataFrame or Series. Its index is the time, unless a column is or the index is named otherwise."""
    frame = data.to_frame() if isinstance(data, pd.Series) else data
    source.notes["format"] = "DataFrame"
    if isinstance(frame.columns, pd.MultiIndex):
        frame = frame.set_axis([" ".join(map(str, name)).strip() for name in frame.columns], axis=1)
    if isinstance(frame.index, pd.PeriodIndex):
        frame = frame.set_axis(frame.index.to_timestamp())
    index, roles = frame.index, {headers.role(name) for name in frame.columns}
    timed = bool(roles & {"date", "time", "year"}) or source.options.time is not None
    if any(name is not None and name not in frame.columns for name in index.names):
        frame = frame.reset_index(allow_duplicates=True)
    elif not timed and index.nlevels == 1:
        # Whole numbers label the rows of a long table, and are the times of a wide one.
        described = {headers.role(name) for name in frame.columns if headers.bare(name) not in headers.WEAK}
        long = len(frame.columns) > 1 and described & {"station", "variable", "latitude", "value"}
        plain = index.equals(pd.RangeIndex(len(index))) or long or roles & set(headers.TIMES)
        if index.dtype.kind != "i" or not plain:
            frame = frame.rename_axis("time").reset_index()
    return from_frame(frame.reset_index(drop=True), source, rows_are_times=True)
