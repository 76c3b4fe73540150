"""A model of how much of a pathway a readout sees, which guides what is pruned."""

import math

import numpy as np
from numba import njit

from spinloop.kernels import FAST, PART
from spinloop.simulator.numerics import decay
from spinloop.simulator.pathway.graph.structure import UNITS


@njit(inline="always", **FAST)
def _mean_peak(sharpness: float, low: float, high: float) -> float:
    """About the mean of 1 / (1 + (sharpness · k)²) for k from `low` to `high`."""
    if low * high > 0:
        return 1 / (1 + sharpness**2 * low * high)
    return 1 / (1 + sharpness * (high - low) / math.pi)


@njit(inline="always", **FAST)
def _nearer(k: float, least: float, most: float) -> float:
    """k plus whatever from `least` to `most` brings it nearest to 0."""
    return k + min(max(-k, least), most)


@njit(**PART)
def visibility(key: np.ndarray, sign: float, window: np.ndarray, outline: np.ndarray) -> float:
    """The energy in a readout of a pathway of amplitude 1, for an object of this `outline`.

    Along each axis the spectrum is modelled as the peak of the whole object plus a floor under the voxel's
    sinc, both widened by the pulses' bandwidth. The rows of `outline` are the object's length, the voxel's,
    that bandwidth, the slowest R2 and R2′, and the floor's height. Three more follow for each stratum of the voxels:
    its share, and its least and its largest gradient of the field. That moves the sinc, at worst towards the readout.

    Only the axis of the widest band is widened. Along another one a tilted slice moves the peak, and keeps it narrow.
    """
    tau = sign * key[0] * UNITS[0]
    early, late, total = tau + window[1], tau + window[2], 0.0
    widest = max(outline[2, 0], outline[2, 1], outline[2, 2])
    for row in range(5, len(outline), 3):
        energy = outline[row, 0]
        for axis in range(3):
            length, size, band = outline[0, axis], outline[1, axis], outline[2, axis]
            if size > 0:
                k = sign * key[1 + axis] * UNITS[1]
                low, high = k + window[4 + axis], k + window[7 + axis]
                if band < widest:
                    shift = _nearer((low + high) / 2, -band, band) - (low + high) / 2
                    low, high = low + shift, high + shift
                else:
                    low, high = _nearer(low, -band, band), _nearer(high, -band, band)
                least, most = outline[row + 1, axis], outline[row + 2, axis]
                moved = least * early, least * late, most * early, most * late
                ends = _nearer(low, min(moved), max(moved)), _nearer(high, min(moved), max(moved))
                floor = outline[4, axis] * _mean_peak(math.pi * size, ends[0], ends[1])
                energy *= min(_mean_peak(4.4 * length, low, high) + floor, 1.0)
        total += energy
    return total * window[0] * decay(2 * (outline[3, 0] * window[3] + outline[3, 1] * max(early, -late, 0.0)))


@njit(**FAST)
def visibilities(keys: np.ndarray, windows: np.ndarray, outline: np.ndarray) -> np.ndarray:
    """`visibility` of each key in the window of the same row."""
    return np.array([visibility(keys[i], 1.0, windows[i], outline) for i in range(len(keys))])
