"""Observations from whatever holds them."""

import gzip
import os
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from torchda.errors import InputError
from torchda.io.netcdf import is_cut_short
from torchda.io.observations.agencies import is_ndbc, is_rdb, read_ndbc, read_rdb
from torchda.io.observations.arrays import from_array, from_pandas
from torchda.io.observations.conventions import mark_gaps
from torchda.io.observations.delimited import read_cells
from torchda.io.observations.ioda import is_ioda, read_ioda
from torchda.io.observations.labelled import from_xarray
from torchda.io.observations.little_r import is_little_r, read_little_r
from torchda.io.observations.obs_gts import is_obs_gts, read_obs_gts
from torchda.io.observations.obs_seq import is_obs_seq, read_obs_seq
from torchda.io.observations.obserr import with_table_errors
from torchda.io.observations.source import Options, Source
from torchda.io.observations.stations import locate
from torchda.io.observations.table import ObservationTable
from torchda.io.observations.tabular import from_frame
from torchda.io.observations.text import decode
from torchda.io.optional import require


def read_observations(source: Any, **options: Any) -> ObservationTable:
    """Reads observations. The format of a file is found from its content.

    Args:
        source: The path of a CSV or whitespace table, a netCDF or `.npy` file, a DART ASCII `obs_seq`, or a
            file in the formats LITTLE_R, obs_gts, IODA, Argo, NDBC or USGS rdb; or an array `(T, p)`, a
            DataFrame, a Series or an xarray object.
        **options: Needed only where the source is ambiguous, and then named by the error. The columns are
            `time`, `station`, `variable`, `value`, `std`, `variance`, `index`, `truth`, `coordinates`, `columns`
            and `ignore`; their meaning `error`, `fill_value`, `day_first`, `century` and `time_format`; the text
            `encoding`, `separator`, `decimal`, `header_line`, `skip_footer` and `names`. `stations` is a table
            of positions, `times` the times of an array's rows, and `max_bytes` the size limit. `vertical` keeps
            one kind of level, and `copy` and `max_qc` select from an `obs_seq`. `error_table` is the path of
            WRFDA's `obserr.txt`, which gives the errors. `skip_bad_rows` rejects and counts the rows that
            would be errors. See `docs/reading-observations.md`.
    """
    settings = Options.checked(options)
    if isinstance(source, str | os.PathLike):
        table = _from_file(Source(os.fspath(source), settings))
    elif isinstance(source, pd.DataFrame | pd.Series):
        table = from_pandas(source, Source("the DataFrame", settings))
    elif isinstance(source, np.ndarray | Tensor):
        array = source.detach().cpu().double().numpy() if isinstance(source, Tensor) else source
        table = from_array(array, Source("the array", settings))
    elif hasattr(source, "coords") and hasattr(source, "dims"):
        table = from_xarray(source, Source(f"the {type(source).__name__}", settings))
    else:
        raise InputError(
            f"cannot read observations from a {type(source).__name__}: give a path, an array, a DataFrame or xarray"
        )
    if settings.error_table is not None:
        table = with_table_errors(table, settings.error_table)
    stations = settings.stations
    if stations is None:
        return table
    shared = Options(
        encoding=settings.encoding,
        decimal=settings.decimal,
        max_bytes=settings.max_bytes,
        skip_bad_rows=settings.skip_bad_rows,
    )
    if isinstance(stations, pd.DataFrame):
        named = stations.index.name is not None or stations.index.dtype.kind == "O"
        return locate(
            table, stations.reset_index(drop=not named, allow_duplicates=True), Source("stations", shared)
        )
    if not isinstance(stations, str | os.PathLike):
        raise InputError(
            f"stations is {stations!r}: give the path of a table of positions, or select with columns="
        )
    origin = Source(os.fspath(stations), shared, "line")
    return locate(table, read_cells(decode(_content(origin), origin), origin), origin)


def _content(source: Source, size: int | None = None) -> bytes:
    """The bytes of a file, unpacked if it is gzipped, or its first `size` bytes as they are."""
    path, limit = Path(source.name).expanduser(), source.options.max_bytes
    too_large = f"the file is over the limit of {limit:,.0f} bytes: split it, or raise max_bytes="
    try:
        if not path.is_file():
            source.fail(
                "this is not a file: check the path" if path.exists() else "no such file: check the path"
            )
        if path.stat().st_size > limit:
            source.fail(too_large)
        with path.open("rb") as file:
            data = file.read(size)
        if size is None and data.startswith(b"\x1f\x8b"):
            with gzip.open(path) as packed:
                unpacked = bytearray()
                while block := packed.read(1 << 20):
                    unpacked += block
                    if len(unpacked) > limit:
                        source.fail(too_large)
            return bytes(unpacked)
    except (OSError, EOFError, zlib.error) as error:
        source.fail(f"cannot be read ({error}): check its permissions, or copy it again")
    return data


def _from_file(source: Source) -> ObservationTable:
    head, path = _content(source, 32), Path(source.name).expanduser().resolve()
    if head.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")):
        if is_ioda(path):
            return read_ioda(path, source)
        return _from_netcdf(path, head.startswith(b"CDF"), source)
    if head.startswith(b"\x93NUMPY"):
        try:
            array = np.load(path, mmap_mode="r")
        except (ValueError, OSError) as error:
            source.fail(f"cannot be read ({error}): save an array of numbers again")
        return from_array(np.asarray(array), source)
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        source.fail("this is a workbook or an archive: save the table as CSV")
    if b"\0obs_sequence" in head or b"\x0cobs_sequence" in head:
        source.fail("this obs_seq is binary: write it as ASCII, with write_binary_obs_sequence = .false.")
    source.unit = "line"
    lines = decode(_content(source), source)
    if is_obs_seq(lines):
        return read_obs_seq(lines, source)
    if is_little_r(lines):
        return read_little_r(lines, source)
    if is_obs_gts(lines):
        return read_obs_gts(lines, source)
    if is_ndbc(lines):
        return read_ndbc(lines, source)
    if is_rdb(lines):
        return read_rdb(lines, source)
    cells = read_cells(lines, source)
    del lines
    return from_frame(cells, source)


def _from_netcdf(path: Path, classic: bool, source: Source) -> ObservationTable:
    xarray, _ = require("xarray"), require("netCDF4")
    source.notes["format"] = "netCDF"
    try:
        with xarray.open_dataset(path, engine="netcdf4", decode_cf=False) as raw:
            if raw.nbytes > source.options.max_bytes:
                source.fail(
                    f"the data are over {source.options.max_bytes:,.0f} bytes: split the file, or raise max_bytes="
                )
            if classic and is_cut_short(path, raw.nbytes):
                source.fail("the file is cut short: write or copy it again")
            mark_gaps(raw, path)
            decoded = source.options.time_format != "number"
            data = xarray.decode_cf(raw, decode_times=decoded, decode_timedelta=False).load()
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError, OverflowError) as error:
        cure = "pass time_format='number'" if "decode time" in str(error) else "write or copy it again"
        source.fail(f"cannot be read as netCDF ({str(error).split('. ')[0][:200]}): {cure}")
    return from_xarray(data, source)
