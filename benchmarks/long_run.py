"""Time and peak memory of `simulate` and `recon` as the number of frames grows tenfold."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def measure(command: str, folder: str) -> tuple[float, float]:
    """The seconds and the peak MB of a spinloop command."""
    start = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-m", "spinloop", *command.split()], cwd=folder, stdout=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = status
    if status:
        raise SystemExit(f"spinloop {command} failed")
    return time.perf_counter() - start, usage.ru_maxrss / 1024


def main() -> None:
    print("frames  scan (s)  raw (MB)  simulate (s, MB)  recon (s, MB)")
    with tempfile.TemporaryDirectory() as folder:
        for frames in (300, 3000):
            measure(f"design epi --set slices=1 --set tr=0.5 --set frames={frames} -o a.seq", folder)
            simulated = measure("simulate a.seq --phantom brain-fmri --coils head32 --noise 1 -o a.h5", folder)
            reconstructed = measure("recon a.h5 -o a.nii.gz", folder)
            size = Path(folder, "a.h5").stat().st_size / 1e6
            print(
                f"{frames:6}  {frames / 2:8.0f}  {size:8.0f}"
                + "".join(f"  {s:8.1f} {mb:6.0f}" for s, mb in (simulated, reconstructed))
            )


if __name__ == "__main__":
    main()
