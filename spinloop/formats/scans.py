"""Opens raw data of any kind."""

import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import h5py

from spinloop.data.raw import RawData
from spinloop.errors import InputError
from spinloop.formats.files import PathLike, existing
from spinloop.formats.mrd.file import read_mrd
from spinloop.formats.pulseq import SequenceLike, as_timeline
from spinloop.formats.siemens import read_siemens

Scans = RawData | PathLike | Iterable[RawData | PathLike]
"""One scan or several, each as raw data or as its file."""


def read_raw(path: PathLike, sequence: SequenceLike | None = None, repeat: int = 1) -> RawData:
    """Open the ISMRMRD or Siemens raw data at `path`, of a `sequence` that the console played `repeat` times.

    The sequence of a .dat is by default the .seq of the same name.
    """
    file = existing(path)
    if file.suffix.lower() != ".dat" or h5py.is_hdf5(file):
        return read_mrd(file, sequence, repeat)
    if sequence is None and not file.with_suffix(".seq").is_file():
        raise InputError(f"Siemens raw data needs its sequence. Give it with --seq, or as {file.with_suffix('.seq')}.")
    return read_siemens(file, as_timeline(file.with_suffix(".seq") if sequence is None else sequence, repeat=repeat))


def with_calibration(raw: RawData, scans: Scans) -> RawData:
    """`raw` with more calibration scans. A .seq file stands for the scan of the same name beside it."""
    added = []
    for scan in [scans] if isinstance(scans, RawData | str | os.PathLike) else scans:
        if isinstance(scan, RawData):
            added.append(scan)
        elif (file := existing(scan)).suffix.lower() != ".seq":
            own = file.with_suffix(".seq")
            added.append(read_raw(file, own if own.is_file() and not _carries_sequence(file) else None))
        elif beside := next(filter(Path.is_file, map(file.with_suffix, (".h5", ".mrd", ".dat"))), None):
            added.append(read_raw(beside, file))
        else:
            raise InputError(
                f"The calibration {file} is a sequence, and reconstruction needs its scan. Give the raw data, or "
                "pass the .seq to `simulate` or `run`, which play it on the same subject."
            )
        if added[-1].coils != raw.coils:
            raise InputError(
                f"The calibration {added[-1].timeline.name} has {added[-1].coils} coils, and the data {raw.coils}. "
                "Scan both with the same array."
            )
    return replace(raw, calibration=(*raw.calibration, *added)) if added else raw


def _carries_sequence(path: Path) -> bool:
    if not h5py.is_hdf5(path):
        return False
    with h5py.File(path, "r") as file:
        return "spinloop" in file
