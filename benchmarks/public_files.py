"""Simulates every .seq file under a folder on the whole head: `public_files.py FOLDER [VOXEL_SIZE]`."""

import sys
import time
import warnings
from pathlib import Path

from spinloop import simulate
from spinloop.phantoms import head, head8


def main() -> None:
    phantom = head(float(sys.argv[2]) if len(sys.argv) > 2 else 0.008)
    for path in sorted(Path(sys.argv[1]).rglob("*.seq")):
        start = time.perf_counter()
        with warnings.catch_warnings(record=True):
            raw = simulate(path, phantom, head8())
        error = raw.notes.get("estimated_error", "no ADC")
        print(f"{path.name:50}{time.perf_counter() - start:7.1f} s  estimated error {error}", flush=True)


if __name__ == "__main__":
    main()
