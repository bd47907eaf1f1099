"""Lines that Fortran wrote, whose fields can touch and so are cut by column."""

from collections.abc import Sequence
from typing import NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchda.io.observations.source import Source

_MISSING = 888888.0


def damaged(source: Source, problem: str, index: int) -> NoReturn:
    source.fail(f"{problem}: the file is damaged or cut short, so write or copy it again", index + 1)


class Fields:
    """The lines at the positions `rows`, which share a layout of at most `width` columns."""

    def __init__(self, lines: list[str], rows: Sequence[int], width: int, source: Source) -> None:
        self.lines, self.rows, self.source = [lines[i] for i in rows], rows, source
        padded = "".join(line[:width].ljust(width) for line in self.lines)
        self.bytes = np.frombuffer(padded.encode("ascii", "replace"), np.uint8).reshape(-1, width)

    def text(self, start: int, width: int) -> NDArray[np.object_]:
        return np.array([line[start : start + width].strip() for line in self.lines], dtype=object)

    def numbers(self, start: int, width: int, what: str, optional: bool = False) -> NDArray[np.float64]:
        """NaN where a number is marked as missing, or is optional and left out."""
        block = self.bytes[:, start : start + width].copy()
        if optional:
            block[(block == ord(" ")).all(axis=1), -3:] = list(b"nan")
        cells = block.view(f"S{width}")[:, 0]
        try:
            values = cells.astype(np.float64)
        except ValueError:
            values = pd.to_numeric(cells.astype(str).astype(object), errors="coerce")
            values = np.where(np.isnan(values), np.inf, values)
        # A number ends in its field's last column, unless the line is shifted or cut.
        self._require(~np.isinf(values) & (block[:, -1] != ord(" ")), start, width, what)
        return np.where(abs(values) == _MISSING, np.nan, values)

    def times(self, start: int, width: int, form: str) -> NDArray[np.datetime64]:
        text = pd.Series(self.text(start, width), dtype=object)
        times = pd.to_datetime(text, format=form, errors="coerce")
        whole = text.str.len() == len(pd.Timestamp(2000, 1, 1).strftime(form))
        self._require((times.notna() & whole).to_numpy(), start, width, "a date and time")
        return np.asarray(times, dtype="datetime64[us]")

    def _require(self, good: NDArray[np.bool_], start: int, width: int, what: str) -> None:
        if not good.all():
            i = int(good.argmin())
            found = self.lines[i][start : start + width]
            problem = f"expected {what} in columns {start + 1} to {start + width}, found {found!r}"
            damaged(self.source, problem, self.rows[i])


def aligned(line: str, point: int) -> str:
    """A line with a decimal point at the offset `point`, even if a name before it was padded in bytes."""
    if line.isascii():
        return line
    wide = line.encode().decode("latin-1")
    return wide if wide[point : point + 1] == "." else line
