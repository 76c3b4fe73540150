"""Bare arrays: NumPy's .npy and BART's .cfl. Both are mapped, and not read whole."""

import math
from pathlib import Path

import numpy as np

from spinloop.errors import InputError
from spinloop.formats.files import existing, read_text

_COIL_AXES = slice(3, 5)  # BART's coils and sets of maps.


def read_npy(path: Path) -> np.ndarray:
    file = existing(path)
    try:
        return np.lib.format.open_memmap(file, "r")
    except (ValueError, EOFError, SyntaxError) as error:
        raise InputError(f"{path} is not a whole .npy file of numbers ({error}). Save it with numpy.save.") from None


def read_cfl(path: Path) -> np.ndarray:
    """The image in a .cfl file and its .hdr, of which `path` is either."""
    header, data = path.with_suffix(".hdr"), existing(path.with_suffix(".cfl"))
    lines = [line.strip() for line in read_text(header).split("\n") if line.strip()]
    try:
        shape = tuple(map(int, lines[lines.index("# Dimensions") + 1].split()))
    except (ValueError, IndexError):
        raise InputError(f"{header} has no line '# Dimensions' with whole numbers below it. Write it again.") from None
    if min(shape) < 1 or 8 * math.prod(shape) != data.stat().st_size:
        raise InputError(
            f"{data} has {data.stat().st_size} bytes, which are not {shape} complex values. Write it again."
        )
    if (coils := math.prod(shape[_COIL_AXES])) > 1:
        raise InputError(f"{data} holds {coils} coils or sets of maps. Combine them, as with `bart rss 24`.")
    return np.memmap(data, "<c8", "r", shape=shape, order="F")
