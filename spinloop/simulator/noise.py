"""Thermal noise in the receive coils."""

import numpy as np

from spinloop.data.timeline import Timeline
from spinloop.kspace.bands import selections
from spinloop.kspace.pulses import excitations, pulse_roles
from spinloop.parallel import thread_map
from spinloop.simulator.numerics import gaussian

MOST_NOISE = 1e5
"""The largest factor on the real noise. No signal is left to see long before it."""
_NOISE_BLOCK = 2048  # Samples with a random stream of their own.
_NOISE_STREAM = 2
_UNSEEN = 0.1  # Of the noise.
_OBJECT = 1 / 3  # The share of the field of view that a head fills.


def add_noise(samples: np.ndarray, first: int, dwell: np.ndarray, covariance: np.ndarray, seed: int) -> None:
    """Add thermal noise to `samples` (coil, sample), which start at sample number `first` of the scan.

    `covariance` is that of a sample of 1 s. The noise of a sample depends only on the seed and its number, so any
    split of the work gives the same.
    """
    coils, count = samples.shape
    mix = np.linalg.cholesky(covariance).astype(np.complex64)
    scale = (dwell**-0.5).astype(np.float32)

    def fill(block: int) -> None:
        start = block * _NOISE_BLOCK - first
        low, high = max(start, 0), min(start + _NOISE_BLOCK, count)
        bits = np.random.SFC64([seed, _NOISE_STREAM, block]).random_raw((high - start, coils))
        noise = mix @ gaussian(bits[low - start :]).T
        noise *= scale[low:high]
        samples[:, low:high] += noise

    thread_map(fill, range(first // _NOISE_BLOCK, -(-(first + count) // _NOISE_BLOCK)))


def _bands(timeline: Timeline, positions: np.ndarray) -> int:
    """How many slices the last shot excites among these `positions` (3, entry)."""
    found, _ = selections(timeline, excitations(timeline, pulse_roles(timeline))[1][-1:])
    if not found:
        return 1
    heights, bands = found[0].normal @ positions, found[0].positions
    return max(int(np.sum((bands >= heights.min()) & (bands <= heights.max()))), 1)


def unseen_error(covariance: np.ndarray, timeline: Timeline, positions: np.ndarray) -> float:
    """The error in each sample, as its root sum of squares over the coils, that is a tenth of an image's noise.

    An error lies in the object and adds up over the coils as the signal does. Noise does neither, and averages out.
    The slices that a multiband pulse excites among the object's `positions` (3, entry) share the error, while each has
    all of the noise.
    """
    if not covariance.any() or not len(timeline.adc_blocks):
        return 0.0
    variance = 1 / np.diag(np.linalg.inv(covariance)).real.mean() / timeline.adc_dwells.max()
    averages = timeline.label("AVG").max() + 1
    return _UNSEEN * float(np.sqrt(_OBJECT * _bands(timeline, positions) * variance / averages))
