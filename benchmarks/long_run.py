"""Whole fMRI runs through the command line, against their own scan time: `long_run.py [es-ini] [sms]`."""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from measure import spinloop

from spinloop.formats import read_seq

RUNS = {"es-ini": "es-ini --set frames=7200", "sms": "sms --set preset=whole-brain --set frames=375"}


def floor(size: int, folder: str) -> float:
    """The seconds that numpy takes to draw `size` bytes of noise and to write them, scaled from a tenth."""
    rng, start = np.random.default_rng(0), time.perf_counter()
    with Path(folder, "noise").open("wb") as file:
        for _ in range(64):
            file.write(rng.standard_normal(size // 2560, np.float32))
    return 10 * (time.perf_counter() - start)


def main() -> None:
    print(f"--help: {min(spinloop('--help', '.')[0] for _ in range(3)):.2f} s")
    for protocol in (RUNS[name] for name in sys.argv[1:] or RUNS):
        with tempfile.TemporaryDirectory() as folder:
            spinloop(f"design {protocol} -o a.seq", folder)
            seconds, peak = spinloop("simulate a.seq --phantom brain-fmri --coils head32 --noise 1 -o a.h5", folder)
            scan, size = read_seq(Path(folder, "a.seq")).duration, Path(folder, "a.h5").stat().st_size
            print(
                f"{protocol}: {seconds:.0f} s, {seconds / scan:.2f} of the scan's {scan:.0f} s, in {peak:.1f} GB; "
                f"{seconds / floor(size, folder):.1f} times the drawing and writing of its {size / 1e9:.1f} GB",
                flush=True,
            )


if __name__ == "__main__":
    main()
