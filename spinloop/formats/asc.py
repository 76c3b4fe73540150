"""A site's description of its Siemens gradient system, in .asc files."""

import math
import re
from pathlib import Path
from typing import Any

from spinloop.errors import InputError
from spinloop.formats.files import PathLike, read_text

_ENTRY = re.compile(r"^[ \t]*([\w.\[\]]+)[ \t]*=[ \t]*([^\s#/]+)", re.M)
_INCLUDE = re.compile(r"^[ \t]*\$INCLUDE[ \t]+\"?([^\"\n]+?)\"?[ \t]*$", re.M | re.I)


def _entries(path: Path, depth: int = 0) -> dict[str, str]:
    """Values by the last part of their key. The heart's model has the nerves' keys, and is left out."""
    text, found = read_text(path), dict[str, str]()
    for name in _INCLUDE.findall(text) if depth < 2 else ():
        included = path.with_name(re.split(r"[\\/]", name)[-1] or "-")
        found |= _entries(included, depth + 1) if included.is_file() else {}
    return found | {key.rpartition(".")[2]: value for key, value in _ENTRY.findall(text) if ".CarNS." not in key}


def read_asc(path: PathLike) -> dict[str, Any]:
    """`safe` and `forbidden_bands` in SI units, as far as the file and those that it includes hold them."""
    entries = _entries(Path(path))

    def number(key: str) -> float:
        if key not in entries:
            raise InputError(f"the entry {key} is missing. Give the whole file, with those that it includes.")
        try:
            value = float(entries[key])
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise InputError(f"{key} is '{entries[key][:40]}', not a number.")
        return value

    found: dict[str, Any] = {}
    if any(key.startswith("flGSWDTau") for key in entries):
        found["safe"] = [
            {
                "time_constants": [number(f"flGSWDTau{axis}[{i}]") * 1e-3 for i in range(3)],
                "weights": [number(f"flGSWDA{axis}[{i}]") for i in range(3)],
                "limit": number(f"flGSWDStimulationLimit{axis}"),
                "scale": number(f"flGScaleFactor{axis}"),
            }
            for axis in "XYZ"
        ]
    for key in entries:
        if re.fullmatch(r"afl(GC)?AcousticResonanceFrequency\[\d+\]", key) and number(key):
            half = number(key.replace("Frequency", "Bandwidth")) / 2
            found.setdefault("forbidden_bands", []).append((number(key) - half, number(key) + half))
    if not found:
        raise InputError("it has neither a SAFE model nor acoustic resonances. Give the gradient system's MP_GPA file.")
    return found
