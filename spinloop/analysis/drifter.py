"""DRIFTER (Särkkä et al., NeuroImage 60:1517, 2012): a Kalman smoother that takes heartbeat and breathing out.

A voxel's series is a slow signal, whose slope is a random walk, plus one oscillator for each harmonic, plus white
noise. The gains do not depend on the data, so they are computed once for all voxels.
"""

from collections.abc import Mapping

import numpy as np
from numba import njit

from spinloop.analysis.arguments import frame_times, numbers, whole
from spinloop.analysis.peaks import require_cover
from spinloop.analysis.rhythm import BANDS, track_rate
from spinloop.data.raw import Trace
from spinloop.errors import InputError, unknown
from spinloop.kernels import FAST
from spinloop.parallel import serial, spans, thread_map

_UNKNOWN = 1e4  # The variance of the first state, in units of the white noise.
_BLOCK = 64


@serial()
def _gains(turns: np.ndarray, dwell: float, bandwidth: float, cutoff: float) -> tuple[np.ndarray, ...]:
    """For each frame: the Kalman gain, the innovation's variance, and the state's covariance with the rhythms.

    The state is the slow signal and its step per frame, then the two parts of each oscillator.
    """
    size = 2 + 2 * turns.shape[1]
    measured = (np.arange(size) % 2 == 0).astype(float)
    rhythms = measured * (np.arange(size) >= 2)
    unrest = np.eye(size) * 2 * (2 * np.pi * bandwidth * dwell) ** 2
    unrest[:2, :2] = (2 * np.pi * cutoff * dwell) ** 4 * np.array([[1 / 3, 1 / 2], [1 / 2, 1]])
    covariance, step = _UNKNOWN * np.eye(size), np.eye(size)
    covariance[1, 1], step[0, 1], first = _UNKNOWN * dwell**2, 1, np.arange(2, size, 2)
    gains, shared, variances = np.empty((len(turns), size)), np.empty((len(turns), size)), np.empty(len(turns))
    for t, turn in enumerate(turns):
        across = covariance @ measured
        variances[t] = across @ measured + 1
        gains[t], shared[t] = across / variances[t], covariance @ rhythms
        step[first, first] = step[first + 1, first + 1] = turn.real
        step[first + 1, first], step[first, first + 1] = turn.imag, -turn.imag
        covariance = step @ (covariance - np.outer(gains[t], across)) @ step.T + unrest
    return gains, variances, shared


@njit(**FAST)
def _rotate(state: np.ndarray, turn: np.ndarray, sign: int) -> None:
    for n in range(len(turn)):
        c, s, a, b = turn[n].real, sign * turn[n].imag, state[2 * n + 2], state[2 * n + 3]
        for i in range(len(a)):
            a[i], b[i] = c * a[i] - s * b[i], s * a[i] + c * b[i]


@njit(inline="always", **FAST)
def _add(into: np.ndarray, factor: float, values: np.ndarray) -> None:
    for i in range(len(into)):
        into[i] += factor * values[i]


@njit(**FAST)
def _smooth(
    y: np.ndarray, turns: np.ndarray, gains: np.ndarray, variances: np.ndarray, shared: np.ndarray
) -> np.ndarray:
    """The rhythms in `y` (frame, series), which is overwritten by the innovations.

    The backward pass is Bryson and Frazier's form of the Rauch-Tung-Striebel smoother, which stores no states.
    """
    size, out = gains.shape[1], np.zeros_like(y)
    state = np.zeros((size, y.shape[1]))
    for t in range(len(y)):
        for row in range(2, size, 2):
            _add(out[t], 1.0, state[row])
        _add(y[t], -1.0, out[t])
        _add(y[t], -1.0, state[0])
        for row in range(size):
            _add(state[row], gains[t, row], y[t])
        _add(state[0], 1.0, state[1])
        _rotate(state, turns[t], 1)
    state[:] = 0
    for t in range(len(y) - 1, -1, -1):
        _add(state[1], 1.0, state[0])
        _rotate(state, turns[t], -1)
        for row in range(size):
            _add(y[t], -gains[t, row] * variances[t], state[row])
        for row in range(size):
            _add(state[row], (1 - row % 2) / variances[t], y[t])
            _add(out[t], shared[t, row], state[row])
    return out


def drifter(
    data: np.ndarray,
    times: np.ndarray,
    traces: Mapping[str, Trace] | None = None,
    *,
    rates: Mapping[str, np.ndarray] | None = None,
    harmonics: int = 4,
    bandwidth: float = 0.05,
    cutoff: float = 0.1,
) -> np.ndarray:
    """Remove cardiac and respiratory oscillations by DRIFTER (Särkkä et al., NeuroImage 60:1517, 2012).

    `track_rate` follows each rate by interacting multiple models, on its fundamental alone. A Kalman smoother then fits
    a slow signal and the harmonics of each rate to every voxel, and the harmonics are subtracted. Unlike RETROICOR it
    follows a changing amplitude. Any response within a notch is removed too.

    Args:
        data: The real or complex series (…, frame).
        times: The frames' even times (frame), in s on the clock of the traces.
        traces: Recordings named "cardiac" and "respiratory", in which the rates are tracked. Without any, the data's
            mean magnitude serves.
        rates: The rates (frame) in Hz by those names, if they are known.
        harmonics: How many of each rate are removed.
        bandwidth: About how many Hz are removed to either side of each.
        cutoff: What is slower than this, in Hz, counts as the brain's.

    Returns:
        The series (…, frame) without the oscillations.
    """
    data, times, harmonics = (
        np.atleast_1d(numbers("The data", data)),
        frame_times(times),
        whole("harmonics", harmonics, 1),
    )
    if times.shape != data.shape[-1:] or len(times) < 3 or not np.ptp(np.diff(times)) < 1e-3 * (times[1] - times[0]):
        raise InputError(f"DRIFTER needs one time for each of the data's {data.shape[-1]} frames, evenly rising.")
    if not (bandwidth > 0 and cutoff > 0):
        raise InputError(f"bandwidth ({bandwidth}) and cutoff ({cutoff}) must be above 0 Hz.")
    dwell, table = float(times[1] - times[0]), data.reshape(-1, len(times))
    if rates is None:
        clock = times if traces else times - times[0]
        traces = traces or dict.fromkeys(BANDS, Trace(np.nanmean(np.abs(table), axis=0), dwell))
        for name in traces.keys() - BANDS.keys():
            raise unknown("trace", name, BANDS)
        for name, trace in traces.items():
            require_cover(trace, name, clock, 1 / BANDS[name][1])
        tracked = {name: track_rate(trace, BANDS[name]) for name, trace in traces.items()}
        rates = {name: np.interp(clock + dwell / 2, rate.times, rate.values) for name, rate in tracked.items()}
    each = [numbers(f"The {name} rate", rate, real=True, finite=True) for name, rate in rates.items()]
    if not each or any(rate.shape not in ((), times.shape) or not np.all((rate > 0) & (rate <= 12)) for rate in each):
        raise InputError(
            f"Each rate needs one value, or one for each of the {len(times)} frames, in Hz: 72/min is 1.2."
        )
    cycles = [np.outer(np.broadcast_to(rate, times.shape), np.arange(1, harmonics + 1)) for rate in each]
    turns = np.exp(2j * np.pi * dwell * np.hstack(cycles))
    gains = _gains(turns, dwell, bandwidth, cutoff)
    out = table.astype(np.result_type(table, np.float32))

    def clean(part: slice) -> None:
        own = np.array(out[part].T, np.result_type(out, float), order="C")
        own = np.nan_to_num(own - own.mean(axis=0), posinf=0, neginf=0)
        out[part] -= _smooth(own.view(float), turns, *gains).view(own.dtype).T

    thread_map(clean, spans(len(out), _BLOCK))
    return out.reshape(data.shape)
