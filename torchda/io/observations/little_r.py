"""LITTLE_R, the text that WRF's observation programs take in."""

import re

import numpy as np
import pandas as pd

from torchda.io.observations import weather as w
from torchda.io.observations.fixed_width import Fields, aligned, damaged
from torchda.io.observations.reports import from_reports
from torchda.io.observations.source import FLAGGED, Source
from torchda.io.observations.table import ObservationTable

_HEADER = re.compile(r"\s*-?\d*\.\d+\s+-?\d*\.\d.{20,250}\s[TF]\s+[TF]\s+[TF]\s")
_TAIL = re.compile(r"(\s*-?\d{1,7}){3}\s*")
_IN_HEADER = {w.SLP: 340, w.SURFACE_PRESSURE: 420, w.WATER: 600}
_IN_LEVEL = (w.PRESSURE, w.HEIGHT, w.TEMPERATURE, w.DEW_POINT, w.SPEED, w.DIRECTION, w.U, w.V, w.RH)
# The flags are sums of powers of two. Those from this one on mark a failed check.
_FAILED = 2**16


def is_little_r(lines: list[str]) -> bool:
    return any(_HEADER.match(line) for line in lines[:20])


def read_little_r(lines: list[str], source: Source) -> ObservationTable:
    heads, rows, owners = _layout(lines, source)
    head, level = Fields(lines, heads, 620, source), Fields(lines, rows, 200, source)
    reports = pd.DataFrame(
        {
            "latitude": head.numbers(0, 20, "the latitude"),
            "longitude": head.numbers(20, 20, "the longitude"),
            "station": head.text(40, 40),
            "type": head.text(120, 40),
            "elevation": head.numbers(200, 20, "the elevation"),
            "time": head.times(320, 20, "%Y%m%d%H%M%S"),
        }
    )
    discarded = np.array(["T" in flag.upper() for flag in head.text(290, 10)])
    rejected, parts = dict[str, int](), []
    limit = _FAILED - 1 if source.options.max_qc is None else source.options.max_qc
    for fields, owner, starts in (
        (head, np.arange(len(heads)), _IN_HEADER),
        (level, np.array(owners, dtype=np.intp), {name: 20 * i for i, name in enumerate(_IN_LEVEL)}),
    ):
        parts.append(part := pd.DataFrame(index=owner))
        for name, start in starts.items():
            part[name] = fields.numbers(start, 13, name, optional=name == w.WATER)
            flag = fields.numbers(start + 13, 7, f"the flag of {name}", optional=name == w.WATER)
            w.reject(part, name, discarded[owner] | (flag < 0) | (flag > limit), FLAGGED, rejected)
    values = pd.concat(parts)
    values[w.WATER] *= 10  # from centimetres
    source.notes["format"] = "LITTLE_R"
    return from_reports(reports, values, pd.DataFrame(index=values.index), source, rejected, raw=True)


def _layout(lines: list[str], source: Source) -> tuple[list[int], list[int], list[int]]:
    """The positions of the headers and of the levels, and the report that each level belongs to."""
    heads, rows, owners = list[int](), list[int](), list[int]()
    expected, last = "header", 0
    for i, line in enumerate(lines):
        if not line.strip():
            continue
        last = i
        if expected == "header":
            if not _HEADER.match(line):
                damaged(source, f"expected the header of a report, found {line.strip()[:40]!r}", i)
            lines[i] = aligned(line, 214)
            heads.append(i)
            expected = "end line"
        elif expected == "tail line":
            if not _TAIL.fullmatch(line):
                damaged(
                    source, f"expected the three counts that end a report, found {line.strip()[:40]!r}", i
                )
            expected = "header"
        elif "-777777." in line[:40]:
            expected = "tail line"
        else:
            rows.append(i)
            owners.append(len(heads) - 1)
    if expected != "header":
        damaged(source, f"the file ends before the {expected} of a report", last)
    return heads, rows, owners
