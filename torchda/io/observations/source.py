"""One reading in progress: its options, what it has understood, and how it fails."""

import dataclasses
import difflib
from collections.abc import Iterable, Mapping
from typing import Any, NoReturn

from torchda.errors import InputError

MAX_BYTES = 500_000_000
MAX_CELLS = 100_000_000
BAD_ROW, FLAGGED = "bad row", "flagged in the file"
SKIP = "; skip_bad_rows=True rejects and counts such rows"


class BadRows(InputError):
    """An error that leaving out some `rows` would cure."""

    rows: Any = ()


@dataclasses.dataclass(frozen=True)
class Options:
    """The keywords of `read_observations`."""

    time: Any = None
    station: Any = None
    variable: Any = None
    value: Any = None
    std: Any = None
    variance: Any = None
    error: str | None = None
    index: Any = None
    truth: Any = None
    coordinates: Any = None
    columns: Any = None
    ignore: Any = None
    names: Any = None
    stations: Any = None
    times: Any = None
    fill_value: Any = None
    day_first: bool | None = None
    century: int | None = None
    time_format: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header_line: int | None = None
    skip_footer: int = 0
    copy: str | None = None
    vertical: str | None = None
    max_qc: float | None = None
    max_bytes: float = MAX_BYTES
    error_table: Any = None
    skip_bad_rows: bool = False

    @classmethod
    def checked(cls, given: Mapping[str, Any]) -> "Options":
        known = [field.name for field in dataclasses.fields(cls)]
        given = {name: value for name, value in given.items() if value is not None}
        for name, value in given.items():
            if name not in known:
                close = difflib.get_close_matches(name, known) or known
                raise InputError(f"{name} is not an option for reading observations: use {', '.join(close)}")
            if name in _CHOICES and value not in _CHOICES[name]:
                raise InputError(f"{name} is {value!r}: use {' or '.join(map(repr, _CHOICES[name]))}")
            if name in _TYPES and not isinstance(value, _TYPES[name][0]):
                raise InputError(f"{name} is {value!r}: give {_TYPES[name][1]}")
        return cls(**given)


_CHOICES: dict[str, tuple[Any, ...]] = {
    "error": ("std", "variance"),
    "decimal": (".", ","),
    "day_first": (True, False),
    "skip_bad_rows": (True, False),
}
_TYPES: dict[str, tuple[Any, str]] = {
    **dict.fromkeys(("century", "header_line", "skip_footer"), (int, "a whole number")),
    **dict.fromkeys(("max_qc", "max_bytes"), (int | float, "a number")),
    **dict.fromkeys(("time_format", "encoding", "separator", "copy", "vertical"), (str, "text")),
}


@dataclasses.dataclass
class Source:
    """Where observations come from.

    Attributes:
        unit: What its rows are called in messages.
        attributes: What it says about each column apart from the header: `units`, `standard_name`, `level_kind`.
        rejected: The counts of what was dropped before the table is built.
    """

    name: str
    options: Options
    unit: str = "row"
    separator: str = ""
    guessed_encoding: bool = False
    notes: dict[str, str] = dataclasses.field(default_factory=dict)
    attributes: dict[str, dict[str, str]] = dataclasses.field(default_factory=dict)
    rejected: dict[str, int] = dataclasses.field(default_factory=dict)

    def fail(self, problem: str, row: Any = None) -> NoReturn:
        raise InputError(self._message(problem, row)) from None

    def refuse_rows(self, problem: str, rows: Any) -> NoReturn:
        """Fails at the first of `rows`, all of which have the problem."""
        error = BadRows(self._message(problem, rows[0]))
        error.rows = rows
        raise error from None

    def skip_row(self, problem: str, row: Any) -> None:
        """Counts a bad row if the options allow that, and else fails."""
        if not self.options.skip_bad_rows:
            self.fail(problem + SKIP, row)
        self.notes.setdefault("first bad row", self._message(problem, row))
        count(self.rejected, BAD_ROW, 1)

    def _message(self, problem: str, row: Any) -> str:
        place = self.name if row is None else f"{self.name}, {self.unit} {row}"
        return f"{place}: {' '.join(problem.splitlines())}"


def listed(option: Any) -> list[Any]:
    """An option that takes one item or several, as a list."""
    if option is None:
        return []
    return list(option) if isinstance(option, Iterable) and not isinstance(option, str) else [option]


def some(names: Iterable[Any], limit: int = 12) -> str:
    """The first few names, for a message."""
    names = [str(name)[:40] for name in names]
    return ", ".join(names[:limit]) + (f" and {len(names) - limit} more" if len(names) > limit else "")


def count(rejected: dict[str, int], reason: str, number: Any) -> None:
    if number:
        rejected[reason] = rejected.get(reason, 0) + int(number)
