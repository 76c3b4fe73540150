"""Regressors for heartbeat and breathing, after RETROICOR (Glover, Li and Ress, MRM 44:162, 2000)."""

from collections.abc import Mapping

import numpy as np
from scipy import signal

from spinloop.data.raw import Trace
from spinloop.errors import InputError

HARMONICS = {"cardiac": 3, "respiratory": 2}


def cycle_phase(trace: Trace, times: np.ndarray) -> np.ndarray:
    """The phase at `times`, which rises evenly by 2π from each peak of the trace to the next."""
    values = trace.values - trace.values.mean()
    spectrum = np.abs(np.fft.rfft(values * np.hanning(len(values))))
    period = len(values) / (np.argmax(spectrum[1:]) + 1)
    peaks = signal.find_peaks(values, height=0, distance=max(0.6 * period, 1))[0]
    if len(peaks) < 2:
        raise InputError("A physiological trace has fewer than two peaks. Record for longer, or leave it out.")
    before, top, after = values[peaks - 1], values[peaks], values[peaks + 1]
    at = (peaks + (after - before) / (2 * np.maximum(2 * top - before - after, 1e-30))) * trace.dwell
    cycle = np.clip(np.searchsorted(at, times) - 1, 0, len(at) - 2)
    return 2 * np.pi * (cycle + (times - at[cycle]) / (at[cycle + 1] - at[cycle]))


def retroicor(traces: Mapping[str, Trace], times: np.ndarray) -> np.ndarray:
    """(frame, regressor): sines and cosines of each trace's phase and its harmonics, with their means removed.

    Both phases run from peak to peak. The paper's phase for breathing, from a histogram of depth, is for
    breaths of uneven depth.
    """
    angles = np.hstack(
        [
            np.outer(cycle_phase(trace, times), np.arange(1, HARMONICS.get(name, 2) + 1))
            for name, trace in traces.items()
        ]
    )
    waves = np.hstack([np.cos(angles), np.sin(angles)])
    return waves - waves.mean(axis=0)
