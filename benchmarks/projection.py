"""One EPI projection of a 64³ head with 32 coils: the pathway engine against a direct sum in numpy."""

import time
from collections.abc import Callable

import numpy as np
import pypulseq as pp

from spinloop import simulate
from spinloop.data.events import GAMMA
from spinloop.formats import Timeline
from spinloop.phantoms import Phantom, head, head32
from spinloop.sequences import load_scanner
from spinloop.sequences.parts.gradients import lobes
from spinloop.sequences.parts.readouts import EpiTrain
from spinloop.sequences.parts.writer import Writer

FLIP = np.radians(30)


def projection() -> Timeline:
    """A pulse of 2 µs, so that the direct sum may take it as instantaneous, and 64 lines."""
    writer = Writer(load_scanner())
    train = EpiTrain.of("zx", (0.256, 0.256), (64, 64), 2520, writer.system)
    pulse = pp.make_block_pulse(FLIP, duration=2e-6, delay=1e-4, system=writer.system, use="excitation")
    prephaser = lobes(train.k_start(0), 1e-3, writer.system)
    writer.play(lambda: [[pulse, pp.make_delay(0.014)], prephaser, *train.blocks(range(64))])
    return writer.timeline("projection", {})


def direct_sum(timeline: Timeline, phantom: Phantom, maps: np.ndarray) -> np.ndarray:
    """The signal equation as written, in single precision with a matrix product over the coils."""
    times = timeline.sample_times()
    k, t = timeline.moment(times), times - timeline.pulse_centres[0]
    signal = np.zeros((len(maps), len(t)), np.complex64)
    for tissue in phantom.tissues:
        at = tissue.pd != 0
        offset = phantom.off_resonance[at] + tissue.chemical_shift_ppm * 1e-6 * GAMMA * 3
        sources = (maps[:, at] * tissue.pd[at] * np.sin(FLIP * phantom.b1[at])).astype(np.complex64)
        turning = np.vstack([phantom.positions()[at].T, offset]).astype(np.float32)
        for line in np.array_split(np.arange(len(t)), 64):
            angle = (-2 * np.pi * np.column_stack([k[line], t[line]])).astype(np.float32) @ turning
            signal[:, line] += sources @ np.exp(1j * angle).T * np.exp(-t[line] * (1 / tissue.t2 + 1 / tissue.t2_prime))
    return signal * np.prod(np.sinc(k * phantom.voxel_size), axis=1) * np.prod(phantom.voxel_size) * 1e9


def best(work: Callable[[], np.ndarray], repeats: int) -> tuple[float, np.ndarray]:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def main() -> None:
    timeline, phantom = projection(), head(0.004)
    maps = head32().sensitivities(phantom.positions().reshape(-1, 3)).T.reshape(32, *phantom.shape)
    fast, result = best(lambda: simulate(timeline, phantom, maps, "pathway").samples, 5)
    slow, expected = best(lambda: direct_sum(timeline, phantom, maps), 2)
    entries = sum(np.count_nonzero(tissue.pd) for tissue in phantom.tissues)
    print(f"{entries} tissue voxels of 4 mm, 32 coils, {result.shape[1]} samples")
    print(f"numpy {slow:.2f} s, pathway {fast:.3f} s, ratio {slow / fast:.1f}")
    print(f"relative difference {np.linalg.norm(result - expected) / np.linalg.norm(expected):.1e}")


if __name__ == "__main__":
    main()
