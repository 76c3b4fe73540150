"""Time and peak memory of a process."""

import os
import subprocess
import sys
import time
from pathlib import Path

# Linux counts a parent's memory in its child's peak, so a small launcher stands between them.
_LAUNCHER = (
    "import os, sys; _, status, usage = os.wait4(os.spawnvp(os.P_NOWAIT, sys.argv[1], sys.argv[1:]), 0); "
    "print(usage.ru_maxrss); sys.exit(bool(status))"
)


def process(command: list[str], folder: str | Path, **environment: str) -> tuple[float, float]:
    """The seconds and the peak GB of a command."""
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-S", "-c", _LAUNCHER, *command],
        cwd=folder,
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
    if done.returncode:
        raise SystemExit(f"{' '.join(command)} failed:\n{done.stderr[-2000:]}")
    return time.perf_counter() - start, int(done.stdout.split()[-1]) * 1024 / 1e9


def spinloop(line: str, folder: str | Path, **environment: str) -> tuple[float, float]:
    return process([sys.executable, "-m", "spinloop", *line.split()], folder, **environment)
