"""The engine off its easiest path, each case as a ratio within one run: `engine.py [CASE]...`.

The cases are motion, fluctuations, gradient, vat, run and files. Motion and files need the public data.
"""

import sys
import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from measure import spinloop
from scipy import ndimage

from spinloop import design, simulate
from spinloop.formats import read_seq
from spinloop.phantoms import Change, Motion, Phantom, head, head8

DATA = Path(__file__).parents[2] / "shared" / "data"
SLOW_FILES = (
    "seq/seqeyes/writeUTE_rs.seq",
    "foreign/writeTrufi.seq",
    "seq/mr-physics/se_2D_sms_spr.seq",
    "seq/mr-physics/04_03_ramp_sampling_epi_96x96_pe+.seq",
)


def seconds(sequence: Any, subject: Phantom) -> float:
    start = time.perf_counter()
    simulate(sequence, subject, head8())
    return time.perf_counter() - start


def epi(frames: int) -> tuple[Any, Phantom]:
    sequence = design("epi", matrix=48, slices=8, frames=frames, tr=1, thickness=0.005)
    return sequence, head((0.0023, 0.0023, 0.0025), z_range=(-0.03, 0.03))


def beside_plain(name: str, frames: int, changed: Any) -> None:
    seconds(epi(3)[0], changed(epi(3)[1]))  # Loads the kernels.
    sequence, still = epi(frames)
    plain, own = seconds(sequence, still), seconds(sequence, changed(still))
    print(f"{name}: {own:.1f} s, {own / plain:.1f} times the plain run, {own / sequence.duration:.2f} of the scan")


def motion() -> None:
    """A real trace at three times its size: at its own pace with a pose for each shot, and with a row for each."""
    table = np.loadtxt(DATA / "fmri" / "motion" / "nipype_mcflirt.par")
    table, times = 3 * (table - table[0]), np.arange(160) / 8
    paced = np.column_stack([np.interp(times, np.arange(len(table)), column) for column in table.T])
    for name, rows in (("Motion, a row for each frame", paced), ("Motion, a row for each shot", table[: len(times)])):
        moves = Motion(times, rows[:, 3:] * 1e-3, np.degrees(rows[:, :3]))
        beside_plain(name, 20, moves.apply)


def fluctuations() -> None:
    """Fifty smooth maps of R2* over all of the brain, each with a peak of 1% of the signal and a tone of its own."""

    def changed(still: Phantom) -> Phantom:
        rng, tissues = np.random.default_rng(0), {"white": 0.3, "csf": 0, "fat": 0, "muscle": 0}
        for rate, phase in zip(rng.uniform(0.05, 0.6, 50), rng.uniform(0, 6, 50), strict=True):
            own = ndimage.gaussian_filter(rng.normal(size=still.shape), 4)
            size = 0.33 * own / np.abs(own).max()
            change = Change("r2_prime", size, lambda t, a=rate, b=phase: np.sin(a * t + b), tissues, signal=False)
            still = still.with_effects(change)
        return still

    beside_plain("Fifty fluctuations", 60, changed)


def gradient() -> None:
    beside_plain("A field gradient in each voxel", 60, lambda still: replace(still, field_gradient=True))


def vat() -> None:
    with tempfile.TemporaryDirectory() as folder:
        times = []
        for shift in ("caipi", "vat"):
            spinloop(f"design sms --set shift={shift} -o {shift}.seq", folder)
            times.append(spinloop(f"simulate {shift}.seq --phantom brain-fmri --coils head8 -o {shift}.h5", folder)[0])
    print(f"sms with VAT: {times[1]:.0f} s, {times[1] / times[0]:.1f} times that with CAIPI")


def run() -> None:
    for line, repeats in (("gre", 3), ("epi --set slices=27 --set frames=57 --phantom brain-fmri", 1)):
        with tempfile.TemporaryDirectory() as folder:
            best = min(spinloop(f"run {line} -o a --force", folder)[0] for _ in range(repeats))
            scan = read_seq(Path(folder, "a", "sequence.seq")).duration
        print(f"run {line}: {best:.1f} s, {best / scan:.2f} of the scan's {scan:.0f} s")


def files() -> None:
    for name in SLOW_FILES:
        with warnings.catch_warnings(action="ignore"):
            print(f"{Path(name).name}: {seconds(DATA / name, head(0.008)):.0f} s")


if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    cases = {case.__name__: case for case in (motion, fluctuations, gradient, vat, run, files)}
    for name in sys.argv[1:] or cases:
        cases[name]()
