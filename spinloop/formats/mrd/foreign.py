"""ISMRMRD files that other programs wrote."""

from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np

from spinloop.data.events import GAMMA
from spinloop.data.headers import Headers, receiver_alone
from spinloop.data.raw import RawData
from spinloop.data.timeline import Timeline
from spinloop.errors import InputError
from spinloop.formats.mrd.header import COUNTERS, TO_PATIENT
from spinloop.formats.mrd.library import ismrmrd
from spinloop.formats.pulseq import SequenceLike, as_timeline
from spinloop.formats.segments import Segments

_USUAL_DWELL = 1e-5  # s, where a header gives none.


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


def _stated(header: ElementTree.Element, heads: np.ndarray, name: str) -> tuple[Timeline, Headers]:
    """The readouts of a Cartesian scan, as its headers describe them."""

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
    first_k = np.column_stack([-1.0 * middle, steps[0], steps[1] * (matrix[2] > 1)]) / fov @ axes
    step, depth = axes[0] / fov[0], (heads["position"] * TO_PATIENT) @ axes[2] * 1e-3
    depth = depth if np.ptp(depth[~noise]) else depth + counters["slice"] * fov[2]
    # The image is cut to the wanted width along the readout, which is usually oversampled.
    fov[0], matrix[0] = triple("reconSpace", "fieldOfView_mm")[0] * 1e-3, triple("reconSpace", "matrixSize")[0]
    both = _flag(heads, ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING)
    labels = {label: counters[key] for key, label in COUNTERS.items()} | {
        "NOISE": noise,
        "NAV": _flag(heads, ismrmrd.ACQ_IS_PHASECORR_DATA, ismrmrd.ACQ_IS_NAVIGATION_DATA),
        "REF": _flag(heads, ismrmrd.ACQ_IS_PARALLEL_CALIBRATION) | both,
        "IMA": both,
    }
    dwells = np.where(heads["sample_time_us"] > 0, heads["sample_time_us"].astype(float) * 1e-6, _USUAL_DWELL)
    headers = Headers(first_k, step, axes, fov, matrix, first["position"] * TO_PATIENT * 1e-3, depth)
    return receiver_alone(name, samples, dwells, labels), headers


def read_foreign(file: h5py.File, path: Path, sequence: SequenceLike | None, repeat: int) -> RawData:
    """The first dataset in `file`. Only a Cartesian scan can do without its `sequence`."""
    group = file[next((name for name in file if f"{name}/xml" in file), "dataset")]
    header, table = ElementTree.fromstring(group["xml"][0]), group["data"]
    heads = np.concatenate([table[start : start + 1024]["head"] for start in range(0, max(len(table), 1), 1024)])
    headers = None
    if sequence is None:
        kind = header.findtext(".//{*}trajectory")
        if kind != "cartesian" or not len(heads) or _flag(heads, ismrmrd.ACQ_IS_REVERSE).any():
            raise InputError(
                f"{path} does not carry its sequence, which a {kind} scan needs. Give the .seq with --seq."
            )
        if repeat != 1:
            raise InputError(f"repeat is for a .seq file, and {path} came without one. Leave it out, or give --seq.")
        sequence, headers = _stated(header, heads, str(path))
    timeline, extra = as_timeline(sequence, repeat=repeat), _flag(heads, ismrmrd.ACQ_IS_NOISE_MEASUREMENT)
    # With a .seq, the k of the gradients gives the image's axes, and Siemens' phase turns the other way.
    siemens = "siemens" in (header.findtext(".//{*}systemVendor") or "").lower() and headers is None
    lengths = heads["number_of_samples"].astype(int)
    source = Segments.matching(_Acquisitions(path, table.name, heads), lengths, extra, timeline, path, siemens)
    hertz = float(header.findtext(".//{*}H1resonanceFrequency_Hz") or 0)
    coils = int(heads["active_channels"][source.numbers[-1]])
    return RawData(timeline, coils, source, hertz / GAMMA or 3.0, headers=headers)
