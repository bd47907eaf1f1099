"""Lines of text to a table of cells: finds the separator and the header, and keeps the line numbers."""

import csv
import itertools
import re
import sys
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from torchda.io.observations import headers
from torchda.io.observations.cells import MISSING, is_number
from torchda.io.observations.source import Source, listed

_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces", "  ": "spaces"}
_COMMENT = re.compile(r'\s*"?(#(?![nN]/?[aA]\b)|%|//|!)+')
_BLANK = re.compile(r'[\s,;|"]*$|[\s,;|+:]*[-=_]{3}[-=_\s,;|+:]*$|```\w*\s*$')
_DATE = re.compile(r"\d+[-/.:]\d+|\d+[-/ ][^\W\d]{3,}\.?[-/, ]+\d|[^\W\d]{3,}\.? \d+,? \d")
_WORD = re.compile(r'"([^"]*)"|(\d+[-/.]\d+[-/.]\d+ \d+:\S+(?: [AP]M)?|\S+)')
_SAMPLE = 500

Row = tuple[int, list[str]]


def read_cells(lines: list[str], source: Source) -> pd.DataFrame:
    """The cells as text, under the header's names and indexed by line number."""
    options = source.options
    body = [(at, line) for at, line in enumerate(lines, 1) if not _BLANK.match(line)]
    body = body[: max(len(body) - options.skip_footer, 0)]
    if not body:
        source.fail("the file is empty: give one with a header and rows of values")
    # A spreadsheet that opened the table as one column quotes each line.
    if all(line[0] == line[-1] == '"' and '"' not in line[1:-1] for _, line in body):
        body = [(at, line[1:-1]) for at, line in body]
    separator, start, names = _layout(body, source)
    if separator == " " and "," in names[-1]:
        # It also sets off further columns with commas.
        body = [(at, line.replace(",", " ")) for at, line in body]
        separator, start, names = _layout(body, source)
    source.separator = separator
    source.notes["format"] = f"table separated by {_SEPARATORS.get(separator, repr(separator))}"
    body = [row for row in body if row[0] > start and not _COMMENT.match(row[1])]
    while body and len(names) > 1 and _is_footnote(body[-1], separator):
        source.notes["footnote"] = f"from line {body.pop()[0]}"

    width, cells, numbers = len(names), list[str](), list[int]()
    for at, row in _split(body, separator, source):
        if len(row) > width and separator == " ":
            row = _words(lines[at - 1])
        if len(row) != width:
            if len(row) < width or "".join(row[width:]).strip():
                source.skip_row(
                    f"{len(row)} cells where the header has {width}: correct the line, "
                    "or pass separator=, header_line= or skip_footer=",
                    at,
                )
                if options.time == "row":
                    cells.extend([""] * width)
                    numbers.append(at)
                continue
            row = row[:width]
        if row[0].strip() == names[0] and [cell.strip() for cell in row] == names:
            continue
        if not numbers and "units" not in source.notes and _is_units(row):
            source.notes["units"] = f"from line {at}"
            for name, cell in zip(names, row, strict=True):
                if unit := re.sub(r"^[(\[](.*)[)\]]$", r"\1", cell.strip()).strip("- "):
                    source.attributes[" ".join(name.split())] = {"units": unit}
            continue
        cells.extend(map(sys.intern, row))
        numbers.append(at)
    if not numbers:
        source.fail("there are no rows under the header: give a file with values", start)
    grid = np.array(cells, dtype=object).reshape(-1, width)
    return pd.DataFrame(grid, index=np.array(numbers), columns=names, dtype=object)


def _words(line: str) -> list[str]:
    return [quoted or word for quoted, word in _WORD.findall(line)]


def _split(body: Iterable[tuple[int, str]], separator: str, source: Source | None = None) -> Iterator[Row]:
    """Rows of cells. With a `source`, a quoted cell may span lines, and bad quoting is an error."""
    rest = iter(body)
    for at, line in rest:
        if separator == " ":
            yield at, _words(line) if '"' in line else line.split()
        elif separator == "  ":
            yield at, re.split(r"\s{2,}|\t", line.strip())
        elif '"' not in line:
            yield at, line.split(separator)
        else:
            more = (f"\n{text}" for _, text in rest) if source and line.count('"') % 2 else ()
            text = line
            if re.search(rf'(^|{re.escape(separator)})\s*"[^"]*$', line):
                for piece in itertools.islice(more, 50):
                    text += piece
                    if piece.count('"') % 2:
                        break
                if source and text.count('"') % 2:
                    source.fail("a quotation mark is never closed: correct the line", at)
            try:
                yield at, next(csv.reader([text], delimiter=separator, skipinitialspace=True))
            except csv.Error as error:
                if source:
                    source.fail(f"{error}: correct the line", at)


def _is_data(cell: str) -> bool:
    return len(cell) < 60 and (is_number(cell) or bool(_DATE.match(cell)))


def _is_units(row: list[str]) -> bool:
    cells = [cell.strip().lower() for cell in row]
    if len(cells) < 2 or any(_is_data(cell) or cell[:1].isdigit() and "/" not in cell for cell in cells):
        return False
    return not cells[0] or not MISSING.issuperset(cells[1:])


def _is_footnote(row: tuple[int, str], separator: str) -> bool:
    cells = [cell.strip() for _, cells in _split([row], separator) for cell in cells if cell.strip()]
    prose = bool(re.match(r"[^\W\d]+:|\W*[^\W\d]+ [^\W\d]+", row[1].strip(' "')))
    return (
        prose
        and row[1].count('"') % 2 == 0
        and (len(cells) == 1 or not any(map(_is_data, cells)) and not MISSING & {c.lower() for c in cells})
    )


def _layout(body: list[tuple[int, str]], source: Source) -> tuple[str, int, list[str]]:
    """The separator, the line of the header (0 if there is none), and the names of the columns."""
    options = source.options
    body = [row for row in body if row[0] >= options.header_line] if options.header_line else body
    sample = list(itertools.islice((row for row in body if not _COMMENT.match(row[1])), _SAMPLE))
    if not sample:
        source.fail(
            "there are no rows of values: give a file with a header and values, or check header_line="
        )
    # The header may be the last comment above the values, as NumPy writes it.
    comments = [(at, _COMMENT.sub("", line, 1)) for at, line in body[:5000] if at < sample[0][0]]
    stated = {"tab": "\t", "\\t": "\t", "space": " ", "whitespace": " "}.get(
        options.separator or "", options.separator
    )
    if stated is not None and len(stated) != 1:
        source.fail(f"separator={stated!r} is not one character: use one such as ';', or 'tab' or 'space'")

    found = []
    for separator in [stated] if stated else _SEPARATORS:
        rows = [(at, [cell.strip() for cell in row]) for at, row in _split(sample, separator)]
        if separator == " ":
            joined = [(at, _words(line)) for at, line in sample]
            tries = [rows, joined] if joined != rows else [rows]
        else:
            tries = [rows]
        above = [(at, [cell.strip() for cell in row]) for at, row in _split(comments, separator)]
        for rows in tries:
            data = [row for _, row in rows if any(map(_is_data, row))]
            width = (
                Counter(map(len, reversed(data or [row for _, row in rows]))).most_common(1)[0][0]
                if rows
                else 0
            )
            header: Row | None
            if options.header_line:
                header = next(iter(above + rows), None)
                header = header if header and len(header[1]) == width else None
            else:
                header = _header(rows, width) or _header(above[-2:], width)
            if options.names is not None:
                names = [str(name) for name in listed(options.names)]
                header = (header[0] if header else 0, names) if len(names) == width else None
            if header:
                under = [row for at, row in rows if at > header[0]]
                whole = sum(len(row) == width and any(map(_is_data, row)) for row in under) / max(
                    len(under), 1
                )
                known = any(map(headers.role, header[1]))
                if whole or width > 1:
                    found.append(((whole > 0.5, known, width > 1), separator, header))
    if not found:
        source.fail(
            "found no header that fits the rows: pass header_line=, separator=, or names= with a name for each column",
            sample[0][0],
        )
    _, separator, (start, names) = max(found, key=lambda entry: entry[0])
    while len(names) > 1 and not names[-1] and _always_empty(sample, separator, start, len(names) - 1):
        names = names[:-1]
    return separator, start, names


def _always_empty(sample: list[tuple[int, str]], separator: str, start: int, column: int) -> bool:
    return not any("".join(row[column:]).strip() for at, row in _split(sample, separator) if at > start)


def _header(rows: list[Row], width: int) -> Row | None:
    """The row that names the columns, among titles above it and units below."""
    used = {i for _, row in rows[-50:] if any(map(_is_data, row)) for i, cell in enumerate(row) if cell}
    best, best_rank, values = None, (False, False, 0), 0
    for at, row in rows:
        named = [i for i, cell in enumerate(row) if cell]
        roles = [headers.role(cell) for cell in row]
        words = not any(map(_is_data, row))
        fits = len(row) == width or (used and max(used) < len(row) and max(named, default=0) < width)
        if not fits or not named or len(used - {0, *named}) > len(used) / 4:
            continue
        timed = any(role in headers.TIMES for role in roles)
        counted = row[1:] == [str(i) for i in range(width - 1)] and not row[0] and width > 1
        if not (words or counted or (timed and best is None)):
            values += 1
            if values > 20:
                break
            continue
        rank = (words and any(roles), timed, sum(map(bool, roles)))
        units = any(re.match(r"[(\[°%]|.*/", cell) for cell in row)
        if any(roles) or not values:
            if (
                best is None
                or rank > best_rank
                or (rank == best_rank and row != best[1] and not units and not values)
            ):
                best, best_rank = (at, row), rank
    return best
