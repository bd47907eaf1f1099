"""The text that obsproc writes and WRFDA reads as `ob.ascii`."""

import re

import numpy as np
import pandas as pd

from torchda.io.observations import weather as w
from torchda.io.observations.fixed_width import Fields, aligned, damaged
from torchda.io.observations.reports import from_reports
from torchda.io.observations.source import FLAGGED, Source
from torchda.io.observations.table import ObservationTable

_TOTAL = re.compile(r"\s*TOTAL\s*=\s*(\d+),\s*MISS")
_IN_HEADER = {w.SLP: 0, w.WATER: 23}
_IN_LEVEL = {
    w.PRESSURE: 0,
    w.SPEED: 23,
    w.DIRECTION: 46,
    w.HEIGHT: 80,
    w.TEMPERATURE: 103,
    w.DEW_POINT: 126,
    w.RH: 160,
}
_REASONS = {
    "outside the domain": (-77,),
    "flagged as bad wind": (-15, -14, -13, -12),
    "flagged by a profile check": (-10, -9),
    "above the model top": (-8,),
    "only estimated": (-5, -4),
}


def is_obs_gts(lines: list[str]) -> bool:
    return any(_TOTAL.match(line) for line in lines[:20])


def read_obs_gts(lines: list[str], source: Source) -> ObservationTable:
    heads, seconds, rows, owners = _layout(lines, source)
    head = Fields(lines, heads, 195, source)
    reports = pd.DataFrame(
        {
            "type": head.text(0, 12),
            "time": head.times(13, 19, "%Y-%m-%d_%H:%M:%S"),
            "latitude": head.numbers(80, 12, "the latitude"),
            "longitude": head.numbers(103, 12, "the longitude"),
            "elevation": head.numbers(126, 12, "the elevation"),
            "station": head.text(155, 40),
        }
    )
    rejected, found, stds = dict[str, int](), [], []
    limit = np.inf if source.options.max_qc is None else source.options.max_qc
    for at, owner, starts in ((seconds, list(range(len(heads))), _IN_HEADER), (rows, owners, _IN_LEVEL)):
        fields, index = Fields(lines, at, 183, source), np.array(owner, dtype=np.intp)
        found.append(part := pd.DataFrame(index=index))
        stds.append(std := pd.DataFrame(index=index))
        for name, start in starts.items():
            scale = 10 if name == w.WATER else 1  # from centimetres
            part[name] = scale * fields.numbers(start, 12, name)
            flag = fields.numbers(start + 12, 4, f"the flag of {name}")
            std[name] = scale * fields.numbers(start + 16, 7, f"the error of {name}")
            for reason, flags in _REASONS.items():
                w.reject(part, name, np.isin(flag, flags), reason, rejected)
            w.reject(part, name, (flag < 0) | (flag > limit), FLAGGED, rejected)
    values, errors = pd.concat(found), pd.concat(stds)
    # Unless obsproc ran with wind_sd, the direction's field repeats the error of the speed, in m/s.
    errors[w.DIRECTION] = errors[w.DIRECTION].mask(errors[w.DIRECTION] == errors[w.SPEED])
    source.notes["format"] = "obs_gts"
    total = next(int(match[1]) for line in lines if (match := _TOTAL.match(line)))
    if total != len(heads):
        source.notes["warning"] = f"the header counts {total} reports, but the file holds {len(heads)}"
    return from_reports(reports, values, errors.where(errors > 0), source, rejected, raw=False)


def _layout(lines: list[str], source: Source) -> tuple[list[int], list[int], list[int], list[int]]:
    """The positions of the reports' first lines, second lines and levels, and the report of each level."""
    filled = [i for i, line in enumerate(lines) if line.strip()]
    at = next((n + 1 for n, i in enumerate(filled) if lines[i].startswith("#-")), len(filled))
    if at == len(filled):
        damaged(source, "no report follows a line of '#---' that ends the header", filled[-1])
    heads, seconds, rows, owners = list[int](), list[int](), list[int](), list[int]()
    while at < len(filled):
        i = filled[at]
        line = lines[i] = aligned(lines[i], 88)
        if not (line.startswith("FM") and re.fullmatch(r" *[0-9]+", line[74:80])):
            damaged(source, f"expected the first line of a report, found {line.strip()[:40]!r}", i)
        end = at + 2 + int(line[74:80])
        # An excerpt may stop before a report's values. The header's count then shows what is lacking.
        if heads and at + 1 == len(filled) and i + 1 < len(lines):
            break
        if end > len(filled):
            damaged(source, f"the file ends inside the report that begins on line {i + 1}", filled[-1])
        rows += filled[at + 2 : end]
        owners += [len(heads)] * (end - at - 2)
        heads.append(i)
        seconds.append(filled[at + 1])
        at = end
    return heads, seconds, rows, owners
