"""Runs other people's fMRI files on a smooth object and on `brain-fmri`: `foreign_files.py FOLDER [NAME]...`."""

import math
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

from spinloop import reconstruct, run, simulate
from spinloop.formats import read_seq
from spinloop.phantoms import Phantom, head8
from spinloop.pipeline import Experiment

SECONDS = 52
"""The first rest and two cycles of the visual task."""

TOLERANCE = 1e-2
"""Of the simulated signal. At the default, RF-spoiled 3D scans take several times as long."""

COARSE = dict.fromkeys(
    ("epi3d_lab", "epi3d_caipi_lab", "vaso_lab", "sos_nolab", "ossi_lab", "rocks_epi_rs", "pulserver_epi_3sl"), 0.004
)
"""The voxels in m of the head, for the files that are slow to simulate. They get three times the
tolerance, and run for a cycle longer."""

CALIBRATION = {"r2_noacs_lab": "b0_nolab", "sms_noref_lab": "sms_lab"}
NO_FMRI = ("b0_nolab", "gre_p2", "writeTrufi")


def density(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    """An off-centre oval with a soft edge and no symmetry."""
    edge = np.clip(4 - 4 * np.hypot((x - 0.008) / 0.075, (y + 0.006) / 0.092), 0, 1)
    return edge**2 * (3 - 2 * edge) * (1 + 0.3 * np.cos(35 * x + 25 * y + 20 * z) + 2 * x)


def smooth_error(file: Path, calibration: list[Path]) -> float:
    """Of the last volume against the object times the coils, after one scale factor. A slab's two outer partitions
    on each side lie on the flank of its profile, and are left out."""
    size, shape = (0.0025, 0.0025, 0.002), (72, 84, 81)
    grid = np.meshgrid(*((np.arange(n) - n // 2) * d for n, d in zip(shape, size, strict=True)), indexing="ij")
    phantom = Phantom.from_maps(size, density(*grid), 0.2, 0.15)
    image = reconstruct(simulate(file, phantom, head8(), tolerance=TOLERANCE, calibration=calibration))
    inner = np.s_[:, :, 2:-2] if image.data.shape[2] == 12 else np.s_[:]
    found, places = image.data.reshape(*image.data.shape[:3], -1)[..., -1][inner].ravel(), image.positions()[inner]
    places = places.reshape(-1, 3)
    expected = density(*places.T) * np.linalg.norm(head8().sensitivities(places), axis=1)
    return float(np.linalg.norm(found * (found @ expected) / (found @ found) - expected) / np.linalg.norm(expected))


def main() -> None:
    folder = Path(sys.argv[1])
    names = sys.argv[2:] or [file.stem for file in sorted(folder.glob("*.seq")) if file.stem not in NO_FMRI]
    print("| File | N | Method | Smooth object | Reconstruction error | Discarded | Change, true (%) | ROC area | s |")
    for name in names:
        file, calibration = folder / f"{name}.seq", [folder / f"{CALIBRATION[name]}.seq"] if name in CALIBRATION else []
        one, two = (read_seq(file, repeat=n).duration for n in (2, 3))
        repeat, start = math.ceil((SECONDS + 24 * (name in COARSE)) / (two - one)), time.perf_counter()
        experiment = Experiment(
            sequence={"file": str(file)},
            subject={"phantom": "brain-fmri", "voxel_size": COARSE.get(name)},
            simulation={"tolerance": TOLERANCE * (1 + 2 * (name in COARSE))},
        )
        with tempfile.TemporaryDirectory() as output, warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            result = run(experiment, output, repeat=repeat, calibration=calibration)
        seconds, visual = time.perf_counter() - start, result.get("activation", {}).get("visual", {})
        change, true, area = (
            visual.get(key, math.nan) for key in ("percent_change", "true_percent_change", "roc_area")
        )
        print(
            f"| `{name}` | {repeat} | {result['method']} | {smooth_error(file, calibration):.1%} | "
            f"{result['reconstruction_error']:.1%} | {result.get('discarded')} | {change:.2f}, {true:.2f} | "
            f"{area:.3f} | {seconds:.0f} |",
            flush=True,
        )
        for message in {str(own.message) for own in said if own.category.__module__.startswith("spinloop")}:
            print(f"  {message}", file=sys.stderr)


if __name__ == "__main__":
    main()
