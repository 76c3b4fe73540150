"""ISMRMRD files that other programs wrote."""

from dataclasses import dataclass, replace
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np

from spinloop.data.events import GAMMA
from spinloop.data.raw import RawData
from spinloop.data.timeline import Timeline
from spinloop.errors import InputError
from spinloop.formats.mrd.header import COUNTERS, TO_PATIENT
from spinloop.formats.mrd.library import ismrmrd
from spinloop.formats.pulseq import SequenceLike, as_timeline, parse_seq
from spinloop.formats.segments import Segments

_SELECTION = 1e5  # Hz/m, of the stand-in's slice gradient.
_DWELL = 1e-5


@dataclass(frozen=True, eq=False)
class _Acquisitions:
    path: Path
    table: str
    heads: np.ndarray

    def __call__(self, numbers: np.ndarray) -> np.ndarray:
        with h5py.File(self.path, "r") as file:
            rows = file[self.table][numbers[0] : numbers[-1] + 1]["data"][numbers - numbers[0]]
        pairs = zip(rows, self.heads["active_channels"][numbers], strict=True)
        return np.hstack([row.view(np.complex64).reshape(coils, -1) for row, coils in pairs])


def _flag(heads: np.ndarray, *bits: int) -> np.ndarray:
    return heads["flags"] & np.uint64(sum(1 << bit - 1 for bit in bits)) != 0


def _stand_in(header: ElementTree.Element, heads: np.ndarray, name: str) -> Timeline:
    """A sequence with the k-space and the slices of a Cartesian scan's headers, and a made-up timing."""

    def triple(space: str, key: str) -> np.ndarray:
        return np.array([float(header.findtext(f".//{{*}}{space}/{{*}}{key}/{{*}}{axis}") or 1) for axis in "xyz"])

    def centre(step: int) -> int:
        limit = header.findtext(f".//{{*}}kspace_encoding_step_{step}/{{*}}center")
        return int(limit) if limit else int(matrix[step]) // 2

    fov, matrix = triple("encodedSpace", "fieldOfView_mm") * 1e-3, triple("encodedSpace", "matrixSize")
    noise = _flag(heads, ismrmrd.ACQ_IS_NOISE_MEASUREMENT)
    first = heads[np.argmin(noise)]
    axes = np.array([first[key] for key in ("read_dir", "phase_dir", "slice_dir")], float) * TO_PATIENT
    axes = axes if abs(np.linalg.det(axes)) > 0.5 else np.eye(3)
    samples, counters = heads["number_of_samples"].astype(int), heads["idx"]
    steps = [counters[f"kspace_encode_step_{step}"].astype(int) - centre(step) for step in (1, 2)]
    middle = np.where(heads["center_sample"] > 0, heads["center_sample"], samples // 2)
    start = np.column_stack([-(middle + 1.0), steps[0], steps[1] * (matrix[2] > 1)]) / fov @ axes
    depth = (heads["position"] * TO_PATIENT) @ axes[2] * 1e-3 * (matrix[2] == 1)
    depth = depth if np.ptp(depth[~noise]) else depth + counters["slice"] * fov[2]
    libraries: dict[str, dict[str, int]] = {"RF": {}, "TRAP": {}, "ADC": {}}

    def number(kind: str, row: str) -> int:
        return libraries[kind].setdefault(row, len(libraries[kind]) + 1)

    def lobes(amplitudes: np.ndarray, flat_us: int) -> str:
        return " ".join(str(number("TRAP", f"{a:.12g} 10 {flat_us} 10 0") if a else 0) for a in amplitudes)

    blocks, selection = [], _SELECTION * axes[2] * (matrix[2] == 1)
    for count, k, place in zip(samples.tolist(), start, depth.tolist(), strict=True):
        pulse = number("RF", f"1000 1 2 0 10 {_SELECTION * place:.12g} 0")
        blocks += [
            f"3 {pulse} {lobes(selection, 10)} 0 0",
            f"101 0 {lobes((k - selection * 1e-5) / 1e-3, 990)} 0 0",
            f"{count + 2} 0 {lobes(axes[0] / fov[0] / _DWELL, 10 * count)} {number('ADC', f'{count} 10000 10 0 0')} 0",
        ]
    # The image is cut to the wanted width along the readout, which is usually oversampled.
    fov[0], matrix[0] = triple("reconSpace", "fieldOfView_mm")[0] * 1e-3, triple("reconSpace", "matrixSize")[0]
    order = np.argmax(np.abs(axes), axis=0)
    sections = {
        "VERSION": ["major 1", "minor 4", "revision 0"],
        "DEFINITIONS": [
            "AdcRasterTime 1e-07\nBlockDurationRaster 1e-05\nGradientRasterTime 1e-05\nRadiofrequencyRasterTime 1e-06",
            f"FOV {' '.join(map(str, fov[order]))}\nMatrix {' '.join(map(str, matrix[order]))}",
            f"SliceThickness {fov[2]}\nTiming unknown",
        ],
        "BLOCKS": [f"{n} {row}" for n, row in enumerate(blocks, 1)],
        **{kind: [f"{n} {row}" for row, n in rows.items()] for kind, rows in libraries.items()},
        "SHAPES": [f"shape_id {n}\nnum_samples 10\n" + f"{value}\n" * 10 for n, value in ((1, 1), (2, 0))],
    }
    timeline = parse_seq("".join(f"[{key}]\n" + "\n".join(rows) + "\n\n" for key, rows in sections.items()), name)
    both = _flag(heads, ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING)
    labels = {label: counters[key] for key, label in COUNTERS.items()} | {
        "NOISE": noise,
        "NAV": _flag(heads, ismrmrd.ACQ_IS_PHASECORR_DATA, ismrmrd.ACQ_IS_NAVIGATION_DATA),
        "REF": _flag(heads, ismrmrd.ACQ_IS_PARALLEL_CALIBRATION) | both,
        "IMA": both,
    }
    return replace(timeline, labels={label: values.astype(np.int32) for label, values in labels.items()})


def read_foreign(file: h5py.File, path: Path, sequence: SequenceLike | None) -> RawData:
    """The first dataset in `file`. Only a Cartesian scan can do without its `sequence`."""
    group = file[next((name for name in file if f"{name}/xml" in file), "dataset")]
    header, table = ElementTree.fromstring(group["xml"][0]), group["data"]
    heads = np.concatenate([table[start : start + 1024]["head"] for start in range(0, max(len(table), 1), 1024)])
    if sequence is None:
        kind = header.findtext(".//{*}trajectory")
        if kind != "cartesian" or not len(heads) or _flag(heads, ismrmrd.ACQ_IS_REVERSE).any():
            raise InputError(
                f"{path} does not carry its sequence, which a {kind} scan needs. Give the .seq with --seq."
            )
        sequence = _stand_in(header, heads, str(path))
    timeline, extra = as_timeline(sequence), _flag(heads, ismrmrd.ACQ_IS_NOISE_MEASUREMENT)
    # With a .seq, the k of the gradients gives the image's axes, and Siemens' phase turns the other way.
    siemens = (
        "siemens" in (header.findtext(".//{*}systemVendor") or "").lower() and "Timing" not in timeline.definitions
    )
    lengths = heads["number_of_samples"].astype(int)
    source = Segments.matching(_Acquisitions(path, table.name, heads), lengths, extra, timeline, path, siemens)
    hertz = float(header.findtext(".//{*}H1resonanceFrequency_Hz") or 0)
    return RawData(timeline, int(heads["active_channels"][source.numbers[-1]]), source, hertz / GAMMA or 3.0)
