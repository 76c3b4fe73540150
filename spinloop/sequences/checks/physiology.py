"""What gradients do over time: they stimulate nerves, and drive the coil's acoustic resonances."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from numba import njit
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, signal

from spinloop.kernels import EXACT
from spinloop.sequences.checks.verdict import Check, block_at, bounded
from spinloop.sequences.checks.waveform import Waveform
from spinloop.sequences.estimates import ESTIMATES, estimated_bands
from spinloop.sequences.scanners import Chronaxie, SafeAxis, Scanner

STIMULATION, SPECTRUM = "nerve stimulation", "acoustic bands"
_MEMORY = 0.1  # s. Of a step of the gradient, the chronaxie model then keeps under 1e-4.
_TIME_CONSTANTS = 12  # After so many, a SAFE filter keeps under 1e-5.
Response = Callable[[np.ndarray], np.ndarray]
_BLUR = 25.0  # Hz by which a window that spans two trains can displace the peak of their tone.
_TINY = 1e-100  # T/m/s. A filter that has decayed below this is empty, since the smallest floats are very slow.
_WINDOW, _STEP = 0.05, 2e-5  # s, of the spectrum.


def safe_response(slew: np.ndarray, axes: tuple[SafeAxis, ...], step: float) -> np.ndarray:
    """(time, axis): the fraction of the limit. The filters are discretised as in pypulseq's `calculate_pns`."""
    out = np.empty((len(axes), len(slew)))
    for own, axis, response in zip(np.ascontiguousarray(slew.T), axes, out, strict=True):
        weights = np.array(axis.weights) * axis.scale / axis.limit
        _filter(own, step / (np.array(axis.time_constants) + step), weights, response)
    return out.T


@njit(inline="always", **EXACT)
def _smoothed(held: float, value: float, gain: float) -> float:
    held += gain * (value - held)
    return 0.0 if abs(held) < _TINY else held


@njit(**EXACT)
def _filter(slew: np.ndarray, gains: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """The sum of three low-pass filters, of which the second takes the size of the slew. Each counts by its size."""
    first = second = third = 0.0
    for i in range(len(slew)):
        first = _smoothed(first, slew[i], gains[0])
        second = _smoothed(second, abs(slew[i]), gains[1])
        third = _smoothed(third, slew[i], gains[2])
        out[i] = weights[0] * abs(first) + weights[1] * second + weights[2] * abs(third)


def chronaxie_response(slew: np.ndarray, model: Chronaxie, step: float) -> np.ndarray:
    """(time, axis): the fraction of the threshold, with the kernel integrated exactly over each step."""
    kernel = -np.diff(model.chronaxie / (model.chronaxie + np.arange(0, _MEMORY, step)))
    rows = np.ascontiguousarray(slew.T, np.float32)
    response = signal.oaconvolve(rows, kernel[None].astype(np.float32), axes=1)[:, : len(slew)].T
    return response * np.array(model.weights) * model.alpha / model.rheobase


def _strongest(waveform: Waveform, respond: Response, memory: float, offset: float) -> tuple[float, float]:
    """The largest response of the three axes together, and its time. The waveform is sampled `offset` steps late."""
    worst, when, step = 0.0, 0.0, waveform.raster
    for times, values, lead in waveform.sampled(memory, step, offset):
        response = respond(np.diff(values, axis=0, prepend=values[:1]) / step)[lead:]
        level = np.sqrt(np.einsum("ta,ta->t", response, response))
        if level.max(initial=0) > worst * (1 + 1e-6):
            worst, when = float(level.max()), float(times[lead + np.argmax(level)])
    return worst, when


def _stimulation(waveform: Waveform, scanner: Scanner) -> Check:
    """The worst of the scanner's models."""
    step = waveform.raster
    safe: tuple[SafeAxis, ...] | None = scanner.safe
    chronaxie = scanner.chronaxie
    typical = ESTIMATES[scanner.estimates] if scanner.estimates and not (safe or chronaxie) else None
    if typical:
        safe, chronaxie = typical.safe, typical.chronaxie
    results = {}
    for name, axes in (("SAFE model", safe), ("SAFE model of the heart", scanner.safe_cardiac)):
        if axes:
            memory = max(_MEMORY, _TIME_CONSTANTS * max(max(axis.time_constants) for axis in axes))
            results[name] = _strongest(waveform, partial(safe_response, axes=axes, step=step), memory, 0.5)
    if chronaxie and not safe:
        # Its kernel is exact for a slew that holds over each raster step, so it takes the corners.
        respond = partial(chronaxie_response, model=chronaxie, step=step)
        results["chronaxie model"] = _strongest(waveform, respond, _MEMORY, 0.0)
    if not results:
        return Check(STIMULATION, "not checked", note="needs the site's .asc file, or a chronaxie model")
    name = max(results, key=results.__getitem__)
    worst, when = results[name]
    block = block_at(waveform.timeline, when - step)
    found = bounded(STIMULATION, worst, scanner.max_stimulation, "fraction", block, when, name)
    return replace(found, estimate=typical is not None)


def _spectrum(waveform: Waveform, scanner: Scanner) -> Check:
    """The amplitude of the strongest tone on any axis, in Hann windows of 50 ms that overlap by three quarters.

    A vendor forbids the echo spacings inside a band, and allows those just beside it. So that an estimate does the
    same, only the strongest tone of each window and axis counts, if it lies well inside a band.
    """
    size = round(_WINDOW / _STEP)
    taper = signal.get_window("hann", size).astype(np.float32)
    frequencies = fft.rfftfreq(4 * size, _STEP)
    typical = estimated_bands(scanner)
    if typical == ():
        return Check(SPECTRUM, "passed", note="no band is known for such a magnet", estimate=True)
    bands = scanner.forbidden_bands or [(low + _BLUR, high - _BLUR) for low, high in typical or ()]
    if not bands:
        return Check(SPECTRUM, "not checked", note="needs the site's .asc file, or its forbidden bands")
    half = frequencies[1] / 2
    chosen = np.flatnonzero(
        np.any([(frequencies > low - half) & (frequencies < high + half) for low, high in bands], 0)
    )
    worst, when, note = 0.0, 0.0, ""
    for times, values, _ in waveform.sampled(_WINDOW, _STEP):
        # The samples begin one window early, so each window holds only what was played.
        windows = sliding_window_view(values.astype(np.float32), min(size, len(values)), axis=0)[:: size // 4]
        spectrum = np.abs(fft.rfft(windows * taper[: windows.shape[2]], 4 * size)) * 2 / taper.sum()
        tones = spectrum[..., chosen]
        if typical:
            tones = tones * (tones == spectrum.max(axis=-1, keepdims=True))
        if tones.max() > worst * (1 + 1e-6):
            window, axis, tone = np.unravel_index(np.argmax(tones), tones.shape)
            worst, when = float(tones.max()), float(times[0] + (window / 4 + 0.5) * _WINDOW)
            note = f"{frequencies[chosen[tone]]:.0f} Hz on {'xyz'[axis]}"
    when = min(max(when, 0.0), waveform.timeline.duration)
    found = bounded(SPECTRUM, worst, scanner.max_band_amplitude, "T/m", block_at(waveform.timeline, when), when, note)
    return replace(found, estimate=bool(typical))


def checks(waveform: Waveform, scanner: Scanner) -> list[Check]:
    return [_stimulation(waveform, scanner), _spectrum(waveform, scanner)]
