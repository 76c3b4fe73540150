"""spinloop beside its peers, on the same files and two cores: `peers.py PEERS_PYTHON [PART]...`.

The parts are simulate, snake, files, sense, scaling and first. Each tool runs in a process of its own.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import cases
import numpy as np
from measure import process

from spinloop.phantoms import head8, head32

FOREIGN = ("blochsimulator", "mrzero", "pypulseqpp", "snake")
FRAMES = 40
PEER_FRAMES = {"mrzero": 3, "blochsimulator": 1}
"""Their time is scaled from the first frames, which have the fewest pathways."""
BLOCH_SETTINGS = (("0", "gradient"), ("1e-5", "gradient"), ("5e-5", "ideal"), ("2e-4", "ideal"))
"""blochsimulator's time step in a pulse, and its spoilers. The fastest that stays within `CLOSE` of Bloch counts."""
CLOSE = 1e-2
VOLUMES, SNAKE_VOLUMES = 60, (1, 3)
"""Four minutes of 3D EPI. SNAKE does the same work for each shot, so its time is a straight line through two runs."""


@dataclass(frozen=True)
class Timing:
    seconds: float
    first: float
    peak: float
    result: np.ndarray
    slowest: float

    def __str__(self) -> str:
        return f"{self.seconds:8.3f} to {self.slowest:.3f} s {self.peak:5.2f} GB"


def difference(theirs: np.ndarray, ours: np.ndarray) -> float:
    """Relative, over the samples that both have, after one complex factor."""
    ours = np.squeeze(ours)[:, : theirs.shape[1]].astype(complex)
    return float(np.linalg.norm(theirs * np.vdot(theirs, ours) / np.vdot(theirs, theirs) - ours) / np.linalg.norm(ours))


class Bench:
    def __init__(self, python: str, folder: Path) -> None:
        self.python, self.folder = python, folder
        self.gre = (
            cases.sequence(folder / "gre.seq", "gre", fat_saturation=False, dummies=0),
            cases.maps(folder / "slice.npz", (0.002, 0.002, 0.004), 4800, head8(), layer=True),
        )
        self.ini = self.frames(FRAMES), cases.maps(folder / "head.npz", (0.004,) * 3, 32_000, head32())

    def frames(self, count: int) -> str:
        return cases.sequence(self.folder / f"{count}.seq", "es-ini", frames=count, dummies=0, reference_repeats=0)

    def time(self, tool: str, *inputs: str, repeats: int = 3, **environment: str) -> Timing:
        command = [self.python if tool in FOREIGN else sys.executable, str(Path(__file__).with_name("tools.py"))]
        peak = process([*command, tool, str(repeats), *inputs], self.folder, **environment)[1]
        with np.load(self.folder / "result.npz") as saved:
            return Timing(
                saved["times"].min(), saved["times"][0], peak, saved["result"], saved["times"][repeats > 2 :].max()
            )

    def simulate(self) -> None:
        a = np.ones((2048, 2048), np.complex64)
        start = time.perf_counter()
        for _ in range(3):
            a @ a
        rate = 24 * len(a) ** 3 / (time.perf_counter() - start)
        for name, inputs, voxels in (("GRE 128²", self.gre, 4800), (f"es-InI, {FRAMES} frames", self.ini, 32_000)):
            ours = {
                engine: self.time(engine, *inputs, repeats=repeats)
                for engine, repeats in (("pathway", 6), ("bloch", 3))
            }
            share = 8 * voxels * ours["bloch"].result.size / ours["bloch"].seconds / rate
            print(f"{name}\n  pathway        {ours['pathway']}")
            print(
                f"  bloch          {ours['bloch']}  {share:.0%} of the matrix-product rate of {rate / 1e9:.0f} GFLOP/s"
            )
            for peer, twin in (("blochsimulator", "bloch"), ("mrzero", "pathway")):
                scale = FRAMES / PEER_FRAMES[peer] if inputs is self.ini else 1
                own = (self.frames(PEER_FRAMES[peer]), inputs[1]) if inputs is self.ini else inputs
                settings = [()] if peer == "mrzero" else BLOCH_SETTINGS[::-1][:: 1 if inputs is self.gre else 2]
                for setting in settings:
                    theirs = self.time(peer, *own, *setting, repeats=2 if inputs is self.gre else 1)
                    ratios = ", ".join(
                        f"{theirs.seconds * scale / t.slowest:.0f} to {theirs.slowest * scale / t.seconds:.0f}× {name}"
                        for name, t in ours.items()
                    )
                    apart = difference(theirs.result, ours[twin].result)
                    scaled = f", scaled from {PEER_FRAMES[peer]} frames" * (scale > 1)
                    print(
                        f"  {peer} {' '.join(setting)}: {theirs.seconds * scale:.1f} to {theirs.slowest * scale:.1f} s"
                        f"{scaled}, {theirs.peak:.2f} GB; {ratios}; {apart:.1e} from {twin}"
                        + " (too far to count)"
                        * (bool(setting) and apart > CLOSE)
                    )

    def snake(self) -> None:
        maps = cases.tissues(self.folder / "tissues.npz")
        settings = {"tr": 0.065, "te": 0.025, "flip_deg": 15, "frames": 1, "dummies": 0, "reference_repeats": VOLUMES}
        ours = self.time("fmri", cases.sequence(self.folder / "3d.seq", "ini", **settings), maps, repeats=2)
        print(f"3D EPI, {VOLUMES} volumes of 64³\n  spinloop       {ours}")
        for model in ("T2s", "simple"):
            times = [self.time("snake", str(count), maps, model, repeats=1).seconds for count in SNAKE_VOLUMES]
            scaled = np.polyval(np.polyfit(SNAKE_VOLUMES, times, 1), VOLUMES)
            print(
                f"  SNAKE, {model}: {scaled:.0f} s, scaled from {SNAKE_VOLUMES} volumes: {scaled / ours.seconds:.1f}×"
            )

    def files(self) -> None:
        ours, theirs = self.time("design", "7200", repeats=2), self.time("pypulseq_design", self.frames(240), repeats=1)
        scaled = theirs.seconds * 7200 / 240
        print(f"Design and check, 7,200 frames\n  spinloop       {ours}")
        print(f"  pypulseq       {scaled:8.1f} s, scaled from 240 frames: {scaled / ours.seconds:.1f}×")
        ours = self.time("read", "designed.seq")
        print(f"Read that file\n  spinloop       {ours}")
        for peer, repeats in (("pypulseq", 1), ("pypulseqpp", 3)):
            theirs = self.time(peer, "designed.seq", repeats=repeats)
            print(f"  {peer:15}{theirs}  {theirs.seconds / ours.seconds:.2f}×")

    def sense(self) -> None:
        for radial in (False, True):
            scan = cases.scan(self.folder / "scan.npz", radial)
            ours = self.time("sense", scan, repeats=2)
            print(f"CG-SENSE, {'radial' if radial else 'Cartesian'}\n  spinloop       {ours}")
            for peer in ("sigpy", "bart")[: 1 + bool(shutil.which("bart"))]:
                theirs = self.time(peer, scan, repeats=1 if radial else 2)
                apart = difference(theirs.result, ours.result)
                print(f"  {peer:15}{theirs}  {theirs.seconds / ours.seconds:.1f}×; {apart:.1e} from ours")

    def scaling(self) -> None:
        seq, maps = self.ini
        whole = dict(np.load(self.folder / maps))
        np.savez(self.folder / "coils.npz", **whole | {"coils": whole["coils"][:3]})
        coarse = cases.maps(self.folder / "coarse.npz", (0.004 * 10 ** (1 / 3),) * 3, 3200, head32())
        smaller = {"frames": (self.frames(FRAMES // 10), maps), "voxels": (seq, coarse), "coils": (seq, "coils.npz")}
        print("Ten times the work, on es-InI")
        alone = {}
        for engine in ("pathway", "bloch"):
            large = alone[engine, *self.ini] = self.time(engine, *self.ini, repeats=2)
            for what, inputs in smaller.items():
                small = self.time(engine, *inputs, repeats=2)
                print(
                    f"  {engine}, {what}: {large.seconds / small.seconds:.1f}× the time, "
                    f"{large.peak / small.peak:.1f}× the memory"
                )
        for work in (
            ("pathway", *self.gre),
            ("bloch", *self.gre),
            ("sense", cases.scan(self.folder / "scan.npz", False)),
        ):
            alone[work] = self.time(*work)
        print("With one core taken")
        with subprocess.Popen([sys.executable, "-S", "-c", "while True: pass"]) as other:
            try:
                for work, quiet in alone.items():
                    print(
                        f"  {' '.join(work[:2])}: {self.time(*work, repeats=2).seconds / quiet.seconds:.2f}× the time"
                    )
            finally:
                other.kill()

    def first(self) -> None:
        for engine in ("pathway", "bloch"):
            cold = self.time(engine, *self.gre, repeats=1, NUMBA_CACHE_DIR=str(self.folder / engine))
            warm = self.time(engine, *self.gre, repeats=1, NUMBA_CACHE_DIR=str(self.folder / engine))
            print(
                f"First {engine} run of the GRE: {cold.first:.1f} s with compilation, {warm.first:.2f} s from its cache"
            )


def main() -> None:
    python, *parts = sys.argv[1:]
    sys.stdout.reconfigure(line_buffering=True)
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(str(Path(python).absolute()), Path(folder))
        for part in parts or ("simulate", "snake", "files", "sense", "scaling", "first"):
            getattr(bench, part)()


if __name__ == "__main__":
    main()
