"""DART's observation sequences, in ASCII."""

import math
import re
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from torchda.io.observations.dart_types import meaning
from torchda.io.observations.headers import folded
from torchda.io.observations.source import FLAGGED, Source, count, listed, some
from torchda.io.observations.table import ObservationTable, build

_MISSING = -888888.0
_VERTICAL = {
    -2: ("", ""),
    -1: ("surface", "m"),
    1: ("model level", ""),
    2: ("pressure", "Pa"),
    3: ("height", "m"),
    4: ("scale height", ""),
}
# The largest incoming flag that DART itself accepts by default.
_MAX_QC = 3
_LOCATIONS = {"loc1d": (1,), "loc2d": (2,), "loc3d": (3, 4), "loc3dcartesian": (3,), "loc3dxyz": (3,)}
_RECORD = re.compile(r"\s*OBS\s*(\d{1,18})\s*$")


def is_obs_seq(lines: list[str]) -> bool:
    head = [line.strip() for line in lines[:50]]
    return any(re.fullmatch(r"obs_sequence|obs_(type|kind)_definitions|num_copies:.*", line) for line in head)


def _real(word: str) -> float:
    value = float(word.lower().replace("d", "e").replace("_", "?"))
    if math.isinf(value):
        raise ValueError
    return value


class _Lines:
    """The lines that are not blank, taken one by one. `at` is the number of the last one taken."""

    def __init__(self, lines: list[str], source: Source) -> None:
        self.lines, self.source, self.at = lines, source, 0

    def fail(self, problem: str, at: int | None = None) -> NoReturn:
        self.source.fail(
            f"{problem}: the file is damaged or cut short, so write or copy it again", at or self.at
        )

    def peek(self) -> str | None:
        return next((line for i in range(self.at, len(self.lines)) if (line := self.lines[i].strip())), None)

    def take(self, what: str) -> str:
        for i in range(self.at, len(self.lines)):
            if line := self.lines[i].strip():
                self.at = i + 1
                return line
        self.fail(f"the file ends before {what}")

    def match(self, pattern: str | re.Pattern[str], what: str) -> re.Match[str]:
        line = self.take(what)
        return re.fullmatch(pattern, line) or self.fail(f"expected {what}, found {line[:40]!r}")

    def numbers(self, what: str, *sizes: int, kind: Callable[[str], Any] = _real) -> list[Any]:
        line = self.take(what)
        try:
            if len(values := [kind(word) for word in line.replace(",", " ").split()]) in sizes:
                return values
        except ValueError:
            pass
        self.fail(f"expected {what}, found {line[:40]!r}")

    def pair(self, first: str, second: str) -> tuple[int, int]:
        match = self.match(
            rf"{first}:\s*(-?\d{{1,18}})\s+{second}:\s*(-?\d{{1,18}})", f"'{first}:' and '{second}:'"
        )
        return int(match[1]), int(match[2])


def read_obs_seq(text: list[str], source: Source) -> ObservationTable:
    options, lines = source.options, _Lines(text, source)
    lines.match("obs_sequence", "'obs_sequence'")
    kinds = {}
    if not (lines.peek() or "").startswith("num_copies"):
        lines.match("obs_(type|kind)_definitions", "'obs_type_definitions'")
        for _ in range(lines.numbers("the number of types", 1, kind=int)[0]):
            match = lines.match(r"(\d{1,9})\s+(\S+)", "the number and name of a type")
            kinds[int(match[1])] = match[2]
    copies, checks = lines.pair("num_copies", "num_qc")
    if copies < 1 or checks < 0:
        source.fail(
            "the sequence holds no values: give obs_seq.out or obs_seq.final, not obs_seq.in", lines.at
        )
    total, _ = lines.pair("num_obs", "max_num_obs")
    labels = [
        " ".join(lines.match(r"(?!first:).*", "the name of a copy")[0].split())
        for _ in range(copies + checks)
    ]
    first, last = lines.pair("first", "last")
    start = lines.at
    if total < 1:
        source.fail("the sequence holds no observations: give one that does", start)
    names = [folded(label) for label in labels[:copies]]
    observed = [i for i, name in enumerate(names) if "observation" in name] or ([0] if copies == 1 else [])
    if options.copy is not None:
        observed = [i for i, name in enumerate(names) if name == folded(options.copy)]
    if not observed:
        source.fail(
            f"found no copy named {options.copy or 'observation'!r}: pass copy= with one of {some(labels[:copies])}"
        )
    if options.max_qc is not None and not checks:
        source.fail("the sequence has no quality flags: leave out max_qc=")
    # The data's own flag comes first. The one that DART adds judges its run, and counts only with max_qc.
    added = [i for i in range(copies, copies + checks) if "dart quality" in folded(labels[i])]
    flags = [i for i in range(copies, copies + checks) if i not in added][:1]
    flags += added if options.max_qc is not None else []
    truth = names.index("truth") if "truth" in names else None

    records: dict[int, tuple[Any, ...]] = {}
    links, form, shortest = {}, None, math.inf
    for number in range(total):
        key = int(lines.match(_RECORD, f"observation {number + 1} of {total}")[1])
        if key in records:
            lines.fail(f"observation {key} comes twice")
        values = [lines.numbers(f"a number for {label!r}", 1)[0] for label in labels]
        links[key] = *lines.numbers("three links", 3, kind=int)[:2], lines.at
        lines.match("obdef", "'obdef'")
        found = lines.match(r"loc\w+", "a type of location")[0].lower()
        if found not in _LOCATIONS or form not in (None, found):
            source.fail(
                f"the location is {found!r}: use one of {some([form] if form else _LOCATIONS)}", lines.at
            )
        form = found
        place = lines.numbers("a location", *_LOCATIONS[form])
        if form == "loc3d" and len(place) == 3:
            place += lines.numbers("the kind of vertical coordinate", 1, kind=int)
        if form == "loc3d" and place[3] not in _VERTICAL:
            lines.fail("the location is not valid")
        if any(map(math.isnan, place)) or (form == "loc3d" and abs(place[1]) > 1.5708):
            source.skip_row("the location is not valid: correct it", lines.at)
            values[observed[0]] = math.nan
        lines.match("kind", "'kind'")
        (kind,) = lines.numbers("the type", 1, kind=int)
        if (kind >= 0 and kinds and kind not in kinds) or abs(kind) > 2**53:
            lines.fail(f"type {kind} is not among the definitions")
        if kind > 0 or (lines.peek() or "").startswith("external_FO"):
            _skip_metadata(lines)
        seconds, days = lines.numbers("seconds and days", 2, kind=int)
        if not (0 <= seconds <= 86400 and 0 <= days < 2**31):
            lines.fail("the time is not valid")
        (variance,) = lines.numbers("the error variance", 1)
        if not (variance >= 0 or variance == _MISSING):
            lines.fail(f"the error variance is {variance:g}")
        digits = len(text[lines.at - 1].strip())
        if lines.at == len(text) and digits < shortest < math.inf:
            lines.fail("the file ends inside a number")
        shortest = min(shortest, digits)
        flag = max((values[i] for i in flags), default=0)
        known = math.nan if truth is None else values[truth]
        records[key] = (86400 * days + seconds, values[observed[0]], known, variance, kind, flag, *place)
    if lines.peek() is not None:
        lines.take("")
        lines.fail(f"there is more after the {total} observations that the header counts")

    order, previous, key, at = [], -1, first, start
    while key != -1:
        if key not in links:
            lines.fail(f"the link to observation {key} leads nowhere or in a circle", at)
        before, after, at = links.pop(key)
        if before != previous:
            lines.fail(f"observation {key} links back to {before}, not to {previous}", at)
        order.append(records[key])
        previous, key = key, after
    if previous != last or links:
        lines.fail(f"the linked list ends at observation {previous}, after {len(order)} of {total}", at)

    source.notes["format"] = f"DART obs_seq, {form}, times in seconds"
    source.notes["copies"] = f"value = {labels[observed[0]]}; in the file: {some(labels, 8)}"
    return _table(np.array(order, dtype=np.float64).T, str(form), kinds, source)


def _skip_metadata(lines: _Lines) -> None:
    """Some types carry lines of their own, up to the time and the variance that end each record."""
    rest = []
    for i in range(lines.at, len(lines.lines)):
        line = lines.lines[i].strip()
        if line.startswith("OBS"):
            break
        if line == "obdef":
            return
        if line:
            rest.append(i)
    doubled = len(rest) == 3 and lines.lines[rest[0]] == lines.lines[lines.at - 1]
    if len(rest) > 2 and not doubled and not re.fullmatch(r"\d+\s+\d+", lines.lines[rest[0]].strip()):
        lines.at = rest[-2]


def _table(data: Any, form: str, kinds: dict[int, str], source: Source) -> ObservationTable:
    options, rejected = source.options, dict[str, int]()
    time, value, truth, variance, kind, flag, *place = data
    for column in (value, truth, variance):
        column[column == _MISSING] = np.nan
    value[np.isin(value, [fill for fill in listed(options.fill_value) if not isinstance(fill, str)])] = np.nan

    def reject(rows: Any, reason: str) -> None:
        count(rejected, reason, (rows & ~np.isnan(value)).sum())
        value[rows] = np.nan

    reject(flag > (_MAX_QC if options.max_qc is None else options.max_qc), FLAGGED)
    if form in ("loc2d", "loc3d"):
        where = {"latitude": np.degrees(place[1]).clip(-90, 90), "longitude": np.degrees(place[0])}
    else:
        where = dict(zip("xyz", place, strict=False))
    codes, numbers = np.unique(kind.astype(np.int64), return_inverse=True)
    variable = np.array([kinds.get(code, str(code)) if code >= 0 else "" for code in codes], dtype=object)
    index = np.where(codes < 0, -codes - 1, -1)
    if form == "loc3d":
        meant = np.array([meaning(name) for name in variable], dtype=object)[numbers]
        where |= _levels(place[2], place[3], meant[:, 2].astype(bool))
        reject(np.isnan(where["level"]) & ~np.isin(where["level_kind"], ["", "surface"]), "without a level")
        if any(meant[:, 0]):
            where |= {"standard_name": meant[:, 0], "units": meant[:, 1]}
    columns = {"time": time, "value": value, "truth": truth, "std": np.sqrt(variance), **where}
    return build(
        columns | {"variable": variable[numbers], "index": index[numbers]}, source, rejected=rejected
    )


def _levels(level: Any, codes: Any, at_surface: Any) -> dict[str, Any]:
    """The columns about the levels. The height of a type that is measured `at_surface` is its station's."""
    level = np.where(level == _MISSING, np.nan, level)
    present, rows = np.unique(codes.astype(int), return_inverse=True)
    kind, unit = np.array([_VERTICAL[code] for code in present], dtype=object)[rows].T
    kind = np.where(at_surface & np.isin(kind, ["", "height"]), "surface", kind)
    columns = {"level": level, "level_kind": kind, "level_units": unit}
    elevation = np.where((kind == "surface") & (unit == "m"), level, np.nan)
    return columns | ({"elevation": elevation} if (kind == "surface").any() else {})
