"""Cells to numbers and names. A cell is a number, a mark for a missing value, or an error."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchda.io.observations.source import Source, listed

MISSING = frozenset(
    ["", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "nat", "null", "none", "nil", "missing", "#n/a", "#na"]
    + ["<na>", "\\n", "-", "--", "---", "–", "—", "?", ".", "..", "...", "m"]
)
_SENTINELS = (-99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -99999, -888888, -999999, 9999, 99999)
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other} '’]\d{{3}})+({re.escape(mark)}\d*)?")
    for mark, other in (".,", ",.")
}
_PLAIN = {mark: re.compile(rf"[-+]?(\d+[{mark}]?\d*|[{mark}]\d+)([eEdD][-+]?\d+)?") for mark in ".,"}


def number(cell: str, decimal: str) -> float | None:
    """The number in a cell, which may have separators of thousands or a Fortran exponent."""
    if not cell.isascii():
        cell = re.sub("[\uff01-\uff5e]", lambda wide: chr(ord(wide[0]) - 0xFEE0), cell)
    if not _PLAIN[decimal].fullmatch(cell):
        if not _GROUPED[decimal].fullmatch(cell):
            return None
        cell = re.sub(rf"[^-+\d{decimal}]", "", cell)
    return float(cell.replace(",", ".").lower().replace("d", "e"))


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in (*_PLAIN.values(), *_GROUPED.values()))


def spellings(column: pd.Series) -> tuple[NDArray[np.intp], list[str]]:
    """The distinct cells of a column as trimmed text, and which of them each row holds."""
    codes, cells = pd.factorize(column)
    texts = [
        (cell.decode("utf-8", "replace") if isinstance(cell, bytes) else str(cell)) for cell in cells.tolist()
    ]
    if (codes < 0).any():
        codes = np.where(codes < 0, len(texts), codes)
        texts.append("")
    return codes, [text.strip() for text in texts]


def first_row(column: pd.Series, where: NDArray[np.bool_]) -> Any:
    return column.index[int(np.argmax(where))]


def labels(column: pd.Series) -> NDArray[Any]:
    """Names. Those that differ only in letter case, spacing or a final stop get their commonest spelling."""
    if column.dtype.kind == "f" and (column.dropna() % 1 == 0).all():
        column = column.astype("Int64")
    codes, cells = spellings(column)
    cells = [" ".join(unicodedata.normalize("NFC", cell).split()) for cell in cells]
    # In a symbol such as T or Co, the case has a meaning.
    keys = [unicodedata.normalize("NFKC", c).casefold().rstrip(".") if len(c) > 2 else c for c in cells]
    counts = np.bincount(codes, minlength=len(cells))
    usual = {key: cell for _, cell, key in sorted(zip(counts.tolist(), cells, keys, strict=True))}
    return np.array([usual[key] for key in keys], dtype=object)[codes]


def is_prose(column: pd.Series) -> bool:
    """Whether a column holds words, and nothing like a number."""
    if column.dtype.kind != "O" or is_number(str(column.iloc[0]).strip()):
        return False
    cells = [cell for cell in spellings(column)[1] if cell.lower() not in MISSING]
    return bool(cells) and all(
        cell[0].isalpha() and cell.lower() not in ("inf", "infinity") for cell in cells
    )


class Numbers:
    """Reads the numeric columns of one table, which share a decimal mark."""

    def __init__(self, columns: Iterable[pd.Series], source: Source) -> None:
        self.source = source
        self.decimal = source.options.decimal or self._decimal([c for c in columns if c.dtype.kind == "O"])
        stated = [str(fill).strip() for fill in listed(source.options.fill_value)]
        self.marks = MISSING | {fill.lower() for fill in stated}
        self.fills = [fill for fill in (number(text, ".") for text in stated) if fill is not None]
        if self.decimal == ",":
            source.notes["decimal mark"] = "comma"

    def __call__(
        self, column: pd.Series, *, measured: bool = True, cure: str = "", sentinels: bool = True
    ) -> NDArray[np.float64]:
        """A column as numbers, with NaN for gaps.

        Fill values apply if it is `measured`. Without `sentinels`, 9999 and the like are never suspect.
        """
        if column.dtype.kind in "fiub":
            values = column.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
        else:
            values = self._parsed(column, self.marks if measured else MISSING, cure)
        if measured:
            for fill in self.fills:
                # A fill value may have passed through single precision.
                single = float(np.float32(fill)) if abs(fill) < 3e38 else fill
                values[(values == fill) | (values == single)] = np.nan
            if self.source.options.fill_value is None:
                self._refuse_sentinels(column, values if sentinels else np.minimum(values, 0))
        if np.isinf(values).any():
            self.source.refuse_rows(
                f"{column.name!r} is infinite: correct it or leave it empty", column.index[np.isinf(values)]
            )
        return values

    def _parsed(self, column: pd.Series, marks: frozenset[str], cure: str) -> NDArray[np.float64]:
        codes, cells = spellings(column)
        cells = ["nan" if cell.lower() in marks else cell for cell in cells]
        if self.decimal == "." and "_" not in "".join(cells):
            try:
                return np.array(cells, dtype=object).astype(np.float64)[codes]
            except ValueError:
                pass
        values = [np.nan if cell == "nan" else number(cell, self.decimal) for cell in cells]
        if None in values:
            bad = values.index(None)
            cell = cells[bad][:40]
            cure = (
                cure
                or f"correct it, or pass fill_value={cell!r} if it marks a gap, or ignore={column.name!r}"
            )
            self.source.refuse_rows(
                f"{cell!r} in column {column.name!r} is not a number: {cure}",
                column.index[np.array([value is None for value in values])[codes]],
            )
        return np.array(values, dtype=np.float64)[codes]

    def _refuse_sentinels(self, column: pd.Series, values: NDArray[np.float64]) -> None:
        suspect = np.isin(values, np.append(_SENTINELS, np.array(_SENTINELS, dtype=np.float32)))
        if not suspect.any():
            return
        fill = values[suspect][0]
        if not (values[~suspect] / fill > 0.5).any():
            self.source.refuse_rows(
                f"{fill:g} in column {column.name!r} looks like a mark for a gap: "
                f"pass fill_value={fill:g} if it is, or fill_value=[] if it is a measurement",
                column.index[suspect],
            )

    def _decimal(self, columns: list[pd.Series]) -> str:
        votes: Counter[str] = Counter()
        doubt = None
        for column in columns:
            codes, cells = spellings(column)
            for code, cell in enumerate(cells):
                if "." not in cell and "," not in cell:
                    continue
                fits = [mark for mark in ".," if number(cell, mark) is not None]
                if len(fits) == 1:
                    votes[fits[0]] += 1
                    if votes[fits[0]] % 100 == 0:
                        break
                elif fits and doubt is None and ("," in cell or self.source.separator == ";"):
                    # Between semicolons, a column with a comma in each of its numbers has decimal commas.
                    if self.source.separator == ";" and "," in cell and not any(map(str.isdigit, cells)):
                        votes[","] += 1
                    else:
                        doubt = cell, column.name, first_row(column, codes == code)
        if doubt and not votes:
            self.source.fail(
                f"{doubt[0]!r} in column {doubt[1]!r} may have decimals or thousands: pass decimal='.' or decimal=','",
                doubt[2],
            )
        return "," if votes[","] > votes["."] else "."
