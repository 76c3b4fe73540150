"""What is recorded of a subject beside the images: pulse and breathing, and the parameters of a realignment."""

import gzip
import json
import re
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from spinloop.data.raw import Trace
from spinloop.errors import InputError
from spinloop.formats.files import PathLike, existing, read_text

_COLUMNS = {"cardiac": "cardiac", "pulse": "cardiac", "respiratory": "respiratory", "respiration": "respiratory"}
_COMMENT = re.compile(r"#+(\s|$)")  # A spreadsheet's #N/A is none.
_MOST_MISSING = 0.05
_FMRIPREP = (("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z"), ("x", "y", "z", "rotx", "roty", "rotz"))
_LARGEST_TURN, _LARGEST_SHIFT = 0.35, 100.0  # rad and mm.


def _table(lines: list[tuple[int, list[str]]], columns: list[int], width: int, path: PathLike) -> np.ndarray:
    """The `columns` of numbered `lines`. n/a becomes NaN."""
    table = np.empty((len(lines), len(columns)))
    for row, (number, cells) in zip(table, lines, strict=True):
        if len(cells) != width:
            raise InputError(f"{path}, line {number}: {len(cells)} values where {width} are expected.")
        try:
            row[:] = [float(cells[i].replace(",", ".").replace("−", "-").replace("n/a", "nan")) for i in columns]
        except ValueError:
            raise InputError(
                f"{path}, line {number}: '{' '.join(cells[i] for i in columns)[:60]}' are not numbers."
            ) from None
    return table


def _lines(text: str) -> list[tuple[int, list[str]]]:
    lines = ((number, line.replace('"', "").strip()) for number, line in enumerate(text.split("\n"), 1))
    return [(number, re.split(r"[\s;]+", line)) for number, line in lines if line and not _COMMENT.match(line)]


def sidecars(path: PathLike) -> list[Path]:
    """The JSON files that BIDS applies to a recording, the most general first."""
    file = Path(path).absolute()
    *entities, suffix = file.name.split(".")[0].split("_")
    found = []
    for folder in file.parents[:4]:
        named = ((own, own.stem.split("_")) for own in sorted(folder.glob("*.json"), key=lambda own: -len(own.name)))
        found += [own for own, words in named if words[-1] == suffix and set(words[:-1]) <= set(entities)]
        if (folder / "dataset_description.json").exists():
            break
    return found[::-1]


def read_physio(path: PathLike) -> tuple[dict[str, Trace], float]:
    """The traces "cardiac" and "respiratory" of a BIDS recording, and when they start, in s after the first frame."""
    file, stated = existing(path), dict[str, Any]()
    for sidecar in sidecars(file):
        try:
            stated |= json.loads(read_text(sidecar))
        except (ValueError, TypeError) as error:
            raise InputError(f"{sidecar} is not valid JSON: {error}.") from None
    try:
        rate, start, names = float(stated["SamplingFrequency"]), float(stated["StartTime"]), list(stated["Columns"])
    except (KeyError, ValueError, TypeError):
        raise InputError(f"{file} needs a JSON file beside it with SamplingFrequency, StartTime and Columns.") from None
    columns = {_COLUMNS[str(name).lower()]: i for i, name in enumerate(names) if str(name).lower() in _COLUMNS}
    if not columns or not 0 < rate < np.inf or not np.isfinite(start):
        raise InputError(f"The JSON file of {file} must name a column cardiac or respiratory, and a rate above 0 Hz.")
    try:
        text = gzip.decompress(file.read_bytes()).decode("utf-8-sig") if file.suffix == ".gz" else read_text(file)
    except (OSError, EOFError, zlib.error, UnicodeDecodeError):
        raise InputError(f"{file} is damaged, or is no text compressed with gzip. Copy it again.") from None
    lines = _lines(text)
    table, traces = _table(lines[bool(lines and lines[0][1] == names) :], [*columns.values()], len(names), file), {}
    for name, values in zip(columns, table.T, strict=True):
        if (known := np.isfinite(values)).sum() <= (1 - _MOST_MISSING) * len(values):
            raise InputError(f"The {name} trace of {file} is empty, or lacks over {_MOST_MISSING:.0%} of its values.")
        traces[name] = Trace(np.interp(np.arange(len(values)), np.flatnonzero(known), values[known]), 1 / rate)
    return traces, start


def read_realignment(path: PathLike) -> tuple[np.ndarray, str]:
    """(frame, 6): three translations in m and three rotations in rad; and whose signs they have, "fsl" or "spm".

    MCFLIRT's files end in .par, SPM's are named rp_*.txt, and fMRIPrep's have a header.
    """
    lines, name = _lines(read_text(path)), Path(path).name.lower()
    header = [cell.lower() for cell in lines[0][1]] if lines else []
    if names := next((names for names in _FMRIPREP if set(names) <= set(header)), None):
        table, program = _table(lines[1:], [header.index(own) for own in names], len(header), path), "fsl"
    elif name.endswith(".par"):
        table, program = _table(lines, [3, 4, 5, 0, 1, 2], 6, path), "fsl"
    elif re.search(r"(^|_)rp[_.]", name):
        table, program = _table(lines, list(range(6)), 6, path), "spm"
    else:
        raise InputError(
            f"The order of the columns in {path} is not known. Give MCFLIRT's .par file, SPM's rp_*.txt, or "
            "fMRIPrep's confounds with their header."
        )
    if len(table) < 2 or not np.isfinite(table).all():
        raise InputError(f"{path} needs six finite numbers for each of two or more frames.")
    if np.ptp(table[:, 3:], axis=0).max() > _LARGEST_TURN or np.ptp(table[:, :3], axis=0).max() > _LARGEST_SHIFT:
        raise InputError(
            f"In {path} the head turns by {np.ptp(table[:, 3:], axis=0).max():.2g} rad and moves by "
            f"{np.ptp(table[:, :3], axis=0).max():.2g} mm. Check the order of the columns, and that angles are in rad."
        )
    return table * [1e-3, 1e-3, 1e-3, 1, 1, 1], program
