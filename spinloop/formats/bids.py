"""The tables of BIDS: events and physiological recordings."""

import csv
import gzip
import io
import math
import re
import unicodedata
import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from spinloop.data.paradigm import Events
from spinloop.data.raw import Trace
from spinloop.errors import InputError, InputWarning, unknown
from spinloop.formats.files import PathLike, read_text
from spinloop.formats.outputs import replacing, write_text
from spinloop.formats.sidecar import write_json

_MISSING = ("", "n/a")


def read_events(path: PathLike, trial_type: str | None = None) -> Events:
    """The events of one `trial_type`, or all. Columns: onset and duration in s, and optionally modulation.

    Cells may be split by tabs, semicolons or commas; with the first two, numbers may have a decimal comma.
    """
    lines = read_text(path).split("\n")
    for start, line in enumerate(lines):  # noqa: B007
        headers = {
            mark: [re.sub("[ -]", "_", cell.strip().lower()) for cell in next(csv.reader([line], delimiter=mark), [])]
            for mark in "\t;,"
        }
        mark = next((mark for mark, names in headers.items() if {"onset", "duration"} <= set(names)), None)
        if mark:
            break
    else:
        raise InputError(f"{path} has no header with the columns onset and duration, split by tabs.")
    names, rows, kinds = headers[mark], [], set()
    for name in ("onset", "duration", "trial_type", "modulation"):
        if names.count(name) > 1:
            raise InputError(f"{path}, line {start + 1}: the column {name} appears twice. Keep one.")
    for number, cells in enumerate(csv.reader(lines[start + 1 :], delimiter=mark), start + 2):
        cells = [cell.strip() for cell in cells]
        if not any(cells):
            continue
        if any(cells[len(names) :]) or len(cells) <= max(names.index("onset"), names.index("duration")):
            raise InputError(f"{path}, line {number}: {len(cells)} cells under a header of {len(names)}.")
        row = dict(zip(names, cells, strict=False))
        kinds.add(row.get("trial_type", ""))
        if trial_type is None or _folded(row.get("trial_type", "")) == _folded(trial_type):
            where = f"{path}, line {number}"
            rows.append(
                [
                    _number(row, name, absent, where)
                    for name, absent in (("onset", None), ("duration", 0), ("modulation", 1))
                ]
            )
    if not rows:
        if trial_type and any(kinds):
            raise unknown(f"trial_type in {path}:", trial_type, kinds)
        raise InputError(f"{path} has no events{f' with a trial_type {trial_type}' if trial_type else ''}.")
    wanted = _folded(trial_type or "")
    for kind in sorted(kinds) if wanted else ():
        if _folded(kind) != wanted and re.sub(r"\W|_", "", _folded(kind)) == re.sub(r"\W|_", "", wanted):
            message = (
                f"{path} also has the trial_type '{kind}', which is left out. If it is '{trial_type}', spell it so."
            )
            warnings.warn(message, InputWarning, stacklevel=2)
    return Events(*zip(*rows, strict=True))


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()


def _number(row: dict[str, str], name: str, absent: float | None, where: str) -> float:
    text = row.get(name, "")
    if absent is not None and text.lower() in _MISSING:
        return absent
    try:
        value = float(text.replace(",", ".").replace("−", "-"))
    except ValueError:
        value = math.nan
    if not math.isfinite(value) or (name == "duration" and value < 0):
        raise InputError(f"{where}: the {name} '{text[:40]}' is not a usable number. Times are in s, with no unit.")
    return value


def write_events(path: PathLike, stimuli: Mapping[str, Events], start: float, length: float) -> None:
    """The events that begin within a series of `length` s or before it. It begins at `start` on their clock."""
    rows = sorted(
        (onset - start, duration, name, amplitude)
        for name, own in stimuli.items()
        for onset, duration, amplitude in zip(own.onsets, own.durations, own.amplitudes, strict=True)
        if onset - start < length
    )
    lines = [["onset", "duration", "trial_type", "modulation"]]
    lines += [
        [f"{round(onset, 6) + 0:.10g}", f"{duration:.10g}", name, f"{size:.10g}"]
        for onset, duration, name, size in rows
    ]
    columns = 3 + any(row[3] != 1 for row in rows)
    write_text(path, "".join("\t".join(line[:columns]) + "\n" for line in lines))


def write_physio(stem: Path, traces: Mapping[str, Trace], start: float) -> None:
    """`stem`_physio.tsv.gz and its sidecar, for a series whose first frame is `start` s into the `traces`."""
    first = next(iter(traces.values()))
    table, text = (
        np.column_stack([np.interp(first.times, own.times, own.values) for own in traces.values()]),
        io.BytesIO(),
    )
    np.savetxt(text, table, "%.6g", "\t")
    with replacing(f"{stem}_physio.tsv.gz") as temporary:
        temporary.write_bytes(gzip.compress(text.getvalue(), mtime=0))
    stated = {"SamplingFrequency": round(1 / first.dwell, 9), "StartTime": round(-start, 9), "Columns": list(traces)}
    write_json(f"{stem}_physio.json", stated | {name: {"Units": "arbitrary"} for name in traces})
