"""Exact integrals of the gradient waveforms, at any time and without laying the waveforms out."""

import math

import numpy as np
from numba import njit

from spinloop.data.events import Gradient
from spinloop.kernels import EXACT, PART

_PART = {**PART, "fastmath": False, "forceinline": True}


class Moments:
    """∫ G(t′) exp(-decay_rate · (t - t′)) dt′ from 0 to t, in 1/m.

    With `decay_rate` 0 this is the gradient moment. With 1/τ it is the moment that an eddy current of time
    constant τ and amplitude 1 takes away.
    """

    def __init__(
        self,
        starts: np.ndarray,
        index: np.ndarray,
        events: list[Gradient],
        rotation: np.ndarray,
        rotations: np.ndarray,
        decay_rate: float,
    ) -> None:
        first = np.cumsum([0] + [len(event.times) for event in events])
        corners = np.zeros((3, first[-1]))
        if events:
            corners[0] = np.concatenate([event.times for event in events])
            corners[1] = np.concatenate([event.values for event in events])
        self._tables = (starts, index, rotation, rotations, first, corners, float(decay_rate))
        self._at_start = _accumulate(*self._tables)

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """The integral at `times` of any shape, with a last axis (x, y, z) added."""
        flat = np.ascontiguousarray(times, dtype=float).reshape(-1)
        return _evaluate(flat, self._at_start, *self._tables).reshape(*np.shape(times), 3)


@njit(**_PART)
def _advance(held: float, value: float, slope: float, span: float, rate: float) -> float:
    """The integral after `span` more seconds of a gradient that starts at `value`."""
    if rate == 0:
        return held + span * (value + slope * span / 2)
    x = rate * span
    lost = -math.expm1(-x)
    ramp = span * span * (0.5 - x / 6 + x * x / 24) if x < 1e-3 else (x - lost) / rate**2
    return held * (1 - lost) + value * lost / rate + slope * ramp


@njit(**_PART)
def _last_before(times: np.ndarray, low: int, high: int, time: float) -> int:
    """The last of the rising `times` below the place `high` that is not after `time`, or else `low`."""
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if times[middle] <= time else (low, middle)
    return low


@njit(**_PART)
def _of_event(corners: np.ndarray, low: int, high: int, time: float, rate: float) -> float:
    if time <= corners[0, low]:
        return 0.0
    if time >= corners[0, high]:
        return _advance(corners[2, high], 0.0, 0.0, time - corners[0, high], rate)
    low = _last_before(corners[0], low, high, time)
    high = low + 1
    slope = (corners[1, high] - corners[1, low]) / (corners[0, high] - corners[0, low])
    return _advance(corners[2, low], corners[1, low], slope, time - corners[0, low], rate)


@njit(**_PART)
def _in_block(
    out: np.ndarray,
    held: np.ndarray,
    events: np.ndarray,
    turn: int,
    rotations: np.ndarray,
    first: np.ndarray,
    corners: np.ndarray,
    time: float,
    rate: float,
) -> None:
    for axis in range(3):
        out[axis] = _advance(held[axis], 0.0, 0.0, max(time, 0.0), rate)
    for channel in range(3):
        event = events[channel]
        if event >= 0:
            value = _of_event(corners, first[event], first[event + 1] - 1, time, rate)
            if turn < 0:
                out[channel] += value
            else:
                for axis in range(3):
                    out[axis] += rotations[turn, axis, channel] * value


@njit(**EXACT)
def _accumulate(
    starts: np.ndarray,
    index: np.ndarray,
    rotation: np.ndarray,
    rotations: np.ndarray,
    first: np.ndarray,
    corners: np.ndarray,
    rate: float,
) -> np.ndarray:
    """Fill `corners[2]` with each event's own integral, and return the integral at the start of each block."""
    for event in range(len(first) - 1):
        for i in range(first[event], first[event + 1] - 1):
            span = corners[0, i + 1] - corners[0, i]
            slope = (corners[1, i + 1] - corners[1, i]) / span if span > 0 else 0.0
            corners[2, i + 1] = _advance(corners[2, i], corners[1, i], slope, span, rate)
    held = np.zeros((len(starts), 3))
    for b in range(len(starts) - 1):
        # Without decay each event counts whole, whatever the rounding of late start times.
        span = starts[b + 1] - starts[b] + (1.0 if rate == 0 else 0.0)
        _in_block(held[b + 1], held[b], index[b], rotation[b], rotations, first, corners, span, rate)
    return held


@njit(**EXACT)
def _evaluate(
    times: np.ndarray,
    held: np.ndarray,
    starts: np.ndarray,
    index: np.ndarray,
    rotation: np.ndarray,
    rotations: np.ndarray,
    first: np.ndarray,
    corners: np.ndarray,
    rate: float,
) -> np.ndarray:
    out = np.empty((len(times), 3))
    b = 0
    for i, time in enumerate(times):
        if not starts[b] <= time < starts[b + 1]:
            b = _last_before(starts, 0, len(starts) - 1, time)
        _in_block(out[i], held[b], index[b], rotation[b], rotations, first, corners, time - starts[b], rate)
    return out
