"""Siemens raw data of a Pulseq scan, through twixtools."""

import io
import re
import warnings
from contextlib import redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from spinloop.data.events import GAMMA
from spinloop.data.raw import RawData
from spinloop.data.timeline import Timeline
from spinloop.errors import InputError, InputWarning
from spinloop.formats.files import PathLike, existing
from spinloop.formats.pulseq import SequenceLike, as_timeline
from spinloop.formats.segments import Segments

_NO_SAMPLES = ("ACQEND", "SYNCDATA", "RTFEEDBACK", "HPFEEDBACK")


@dataclass(frozen=True, eq=False)
class _Blocks:
    path: Path
    blocks: list[Any]

    def __call__(self, numbers: np.ndarray) -> np.ndarray:
        with self.path.open("rb") as file:
            for number in numbers:
                self.blocks[number].fid = file  # twixtools would open it anew for each block.
            return np.hstack([self.blocks[number].data for number in numbers])


def _measurement(path: Path) -> tuple[list[Any], str]:
    """The blocks with samples in the last measurement, and its header."""
    from twixtools import read_twix  # Slow to import.

    refusal = InputError(f"{path} is neither ISMRMRD nor whole Siemens raw data. Export or copy it again.")
    try:
        with redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
            scan = read_twix(str(path), -1, parse_prot=False, parse_pmu=False, parse_geometry=False, verbose=False)[-1]
    except Exception as error:  # It has no errors of its own, and a broken file may raise any.
        raise refusal from error
    blocks = [block for block in scan["mdb"] if not any(map(block.is_flag_set, _NO_SAMPLES))]
    if not blocks or blocks[-1].mem_pos + blocks[-1].dma_len > path.stat().st_size:
        raise refusal
    return blocks, scan["hdr_str"].tobytes().decode("latin-1")


def _check_signature(header: str, timeline: Timeline, path: PathLike) -> None:
    played = re.search(r'tSequenceVariant">\s*{\s*"([0-9a-f]{32})"', header)
    own = re.search(r"^\s*Hash\s+([0-9a-fA-F]{32})\s*$", timeline.text[-1000:], re.M)
    if played and own and played[1] != own[1].lower():
        raise InputError(
            f"{timeline.file} is not the sequence of {path}: its signature is {own[1]}, and the scanner recorded "
            f"{played[1]}. Give the file that was played."
        )


def read_siemens(path: PathLike, sequence: SequenceLike) -> RawData:
    """Open the last measurement in a .dat file, with the `sequence` that was played.

    Siemens' phase turns the other way, so the samples are conjugated.
    """
    location, timeline = existing(path).resolve(), as_timeline(sequence)
    blocks, header = _measurement(location)
    lengths = np.array([block.mdh.SamplesInScan for block in blocks], int)
    scaled = {block.is_flag_set("RAWDATACORRECTION") for block in blocks if block.is_image_scan()}
    extra = np.array([not block.is_image_scan() for block in blocks])
    _check_signature(header, timeline, path)
    source = Segments.matching(_Blocks(location, blocks), lengths, extra, timeline, path, conjugate=True)
    if len(scaled) > 1:
        message = f"Some lines of {path} were recorded at another receiver gain, which is not undone."
        warnings.warn(message, InputWarning, stacklevel=2)
    hertz = re.search(r"\.lFrequency\s*=\s*(\d+)", header)
    coils = int(blocks[source.numbers[0]].mdh.UsedChannels)
    return RawData(timeline, coils, source, int(hertz[1]) / GAMMA if hertz else 3.0)
