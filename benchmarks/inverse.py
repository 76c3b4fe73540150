"""Inverse imaging at 64³ with 32 coils: the minimum-norm inverse against the scan, and the joint solve in batches."""

import resource
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from spinloop import design, simulate
from spinloop.formats import read_mrd, write_mrd
from spinloop.phantoms import head, head32
from spinloop.recon.inverse import JointOperator, read_projections, solve_joint
from spinloop.recon.registry import make_method

FRAMES, ALONE = 300, 6


def main() -> None:
    # The solvers' work does not depend on the object, so a coarse one of white matter keeps the scans short.
    subject = head(0.008)
    subject = replace(subject, tissues=subject.tissues[1:2])
    with tempfile.TemporaryDirectory() as folder:
        write_mrd(simulate(design("es-ini"), subject, head32(), noise=1, stream=True), Path(folder, "raw.h5"))
        start = time.perf_counter()
        raw = read_mrd(Path(folder, "raw.h5"))
        frames = sum(chunk.shape[3] for chunk in make_method("auto", raw.timeline).plan(raw).chunks())
        each = (time.perf_counter() - start) / frames
    print(f"minimum norm, file to volumes: {each * 1e3:.1f} ms per frame, {0.025 / each:.1f} times as fast as the scan")

    views = read_projections(simulate(design("multi-ini", frames=1, rest=0), subject, head32(), noise=1))
    rng = np.random.default_rng(0)
    for name, forwards in (
        ("phase constraint", [view.forward.constrained() for view in views]),
        ("complex", [view.forward for view in views]),
    ):
        operator = JointOperator(forwards)
        data = [forward(rng.standard_normal((*forward.shape, FRAMES), np.float32)) for forward in forwards]
        solve_joint(operator, [own[..., :1] for own in data], iterations=1)
        start = time.perf_counter()
        solve_joint(operator, data, "cgs")
        together, start = time.perf_counter() - start, time.perf_counter()
        for frame in range(ALONE):
            solve_joint(operator, [own[..., frame, None] for own in data], "cgs")
        alone = (time.perf_counter() - start) * FRAMES / ALONE
        print(
            f"joint, {name}, 20 iterations of CGS on {FRAMES} frames: together {together:.0f} s, "
            f"one by one {alone:.0f} s (scaled from {ALONE}), ratio {alone / together:.1f}"
        )
    print(f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.1f} GB")


if __name__ == "__main__":
    main()
