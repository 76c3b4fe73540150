"""The peaks of a pulse or breathing trace that may drift, clip, change in height or drop out."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, signal

from spinloop.analysis.arguments import numbers
from spinloop.data.raw import Trace
from spinloop.errors import InputError

RATES = {"cardiac": (0.5, 12.0), "respiratory": (0.07, 4.0)}
"""In Hz, from a resting person's to a mouse's."""

_NEARLY_AS_HIGH = 0.7  # Of the autocorrelation's highest peak. Later peaks are multiples of the period.
_FAINTEST_RHYTHM = 0.1  # The autocorrelation at one period.
_APART = {"cardiac": 0.55}  # Periods between peaks, which keeps out the dicrotic wave. Breaths vary more: _NEAREST.
_NEAREST = 0.25
_PROMINENT = 0.3  # Of the usual peak nearby.
_SHALLOW = {"respiratory": 0.18}  # In its place: a shallow breath may follow a sigh.
_FLAT = 0.03  # Of the usual peak of the whole trace.


def checked_values(trace: Trace, name: str) -> np.ndarray:
    """The values of a trace, with NaN bridged by straight lines."""
    values = np.squeeze(numbers(f"The {name} trace", trace.values, real=True)).astype(float)
    if values.ndim != 1:
        raise InputError(f"The {name} trace has the shape {values.shape}. Give one column.")
    if not 0 < trace.dwell < 10:
        raise InputError(f"The {name} trace has a sample every {trace.dwell:g} s. For a rate in Hz, give 1 / rate.")
    if (known := np.isfinite(values)).sum() < 4 or not np.ptp(values[known]):
        raise InputError(f"The {name} trace does not vary. Check the recording, or leave it out.")
    return np.interp(np.arange(len(values)), np.flatnonzero(known), values[known])


def require_cover(trace: Trace, name: str, times: np.ndarray, slack: float) -> None:
    end = len(trace.values) * trace.dwell
    if times.min() < -slack or times.max() > end + slack:
        raise InputError(
            f"The {name} trace runs from 0 to {end:.4g} s, and the frames from {times.min():.4g} to {times.max():.4g} "
            "s. Check its sampling interval and its start, or leave it out."
        )


def _without_baseline(values: np.ndarray, width: float) -> np.ndarray:
    """`values` less their Gaussian mean over this many samples."""
    line, reach = signal.detrend(values), int(min(4 * width, len(values) - 1))
    window = signal.windows.gaussian(2 * reach + 1, width)
    return line - signal.fftconvolve(line, window, "same") / signal.fftconvolve(np.ones(len(line)), window, "same")


def _period(values: np.ndarray, dwell: float, name: str) -> float:
    """In samples: the first high peak of the autocorrelation."""
    slowest, fastest = RATES.get(name, (2 / (len(values) * dwell), np.inf))
    swings = _without_baseline(values, 0.15 / (slowest * dwell))
    swings = np.clip(swings, *np.percentile(swings, [1, 99]))  # Artefacts would count with their square.
    swings -= swings.mean()
    correlation = signal.correlate(swings, swings, method="fft")[len(values) - 1 :][: int(1.2 / (slowest * dwell)) + 2]
    lags = signal.find_peaks(correlation, prominence=0.05 * correlation[0])[0]
    lags = lags[(lags >= 1 / (fastest * dwell)) & (lags >= 3) & (correlation[lags] > _FAINTEST_RHYTHM * correlation[0])]
    if not len(lags):
        within = f" from {slowest:g} to {fastest:g} Hz" * (name in RATES)
        raise InputError(
            f"The {name} trace has no rhythm{within}. Check its sampling interval of {dwell:g} s and its column, "
            "record for longer, or leave it out."
        )
    return float(lags[np.argmax(correlation[lags] >= _NEARLY_AS_HIGH * correlation[lags].max())])


def find_cycles(trace: Trace, name: str) -> np.ndarray:
    """The time in s of each cycle's peak. `name` is "cardiac", "respiratory" or any other."""
    values = checked_values(trace, name)
    period = _period(values, trace.dwell, name)
    smooth = ndimage.gaussian_filter1d(_without_baseline(values, period), period / 20, mode="nearest")
    distance = max(_APART.get(name, _NEAREST) * period, 1)
    peaks, found = signal.find_peaks(smooth, distance=distance, prominence=0, wlen=max(int(3 * period), 3))
    if len(peaks) >= 2:
        height = found["prominences"]
        usual = np.percentile(sliding_window_view(np.pad(height, 3, "reflect"), 7), 60, axis=1, method="higher")
        peaks = peaks[(height > _SHALLOW.get(name, _PROMINENT) * usual) & (height > _FLAT * np.percentile(height, 90))]
    if len(peaks) < 2:
        raise InputError(f"The {name} trace has fewer than two peaks. Record for longer, or leave it out.")
    before, top, after = smooth[peaks - 1], smooth[peaks], smooth[peaks + 1]
    places = peaks + (after - before) / (2 * np.maximum(2 * top - before - after, 1e-30))
    # A clipped peak lies in the middle of its flat top.
    flats = signal.find_peaks(values, plateau_size=3)[1]
    for left, right in zip(flats["left_edges"], flats["right_edges"], strict=True):
        places[(places >= left) & (places <= right)] = (left + right) / 2
    return np.unique(places) * trace.dwell
