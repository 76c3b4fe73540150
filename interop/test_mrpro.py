"""MRpro gives the same image of spinloop's raw data. `make interop` runs this."""

import subprocess
from pathlib import Path

import numpy as np
import pytest

from spinloop import design, reconstruct, simulate
from spinloop.formats import write_mrd
from spinloop.phantoms import head8
from tests.foreign_sequences import smooth, spirals

HERE = Path(__file__).parent
PLAIN = {"matrix": 32, "fov": 0.2, "dummies": 0, "fat_saturation": False}
SCANS = {
    "gre": lambda: design("gre", **PLAIN, slices=2),
    "partial": lambda: design("gre", **PLAIN, partial_fourier=0.75),
    "epi": lambda: design("epi", **PLAIN, slices=2, frames=2),
    "spiral": lambda: spirals(1).seq,
}


@pytest.mark.parametrize(
    ("name", "source"), [*((name, "stored") for name in SCANS), ("gre", "counters"), ("partial", "counters")]
)
def test_mrpro_gives_the_same_image(name, source, tmp_path):
    raw = simulate(SCANS[name](), smooth(), head8())
    write_mrd(raw, tmp_path / "raw.h5")
    python = HERE.parent / ".mrpro" / "bin" / "python"
    subprocess.run([python, HERE / "in_mrpro.py", tmp_path / "raw.h5", source, tmp_path / "image.npy"], check=True)
    ours = reconstruct(raw, "rss").data
    theirs = np.load(tmp_path / "image.npy").reshape(ours.shape[::-1]).T
    error = np.linalg.norm(theirs * np.vdot(theirs, ours) / np.vdot(theirs, theirs) - ours) / np.linalg.norm(ours)
    print(f"{name}, {source}: {error:.2g}")
    assert error < (1e-4 if name in ("gre", "partial") else 0.01)  # An FFT is exact, and two solvers stop differently.
