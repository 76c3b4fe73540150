"""Rasters, dead times and the rules for ADCs."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from spinloop.data.events import Adc, Gradient, Rf
from spinloop.data.timeline import Timeline
from spinloop.sequences.checks.verdict import Check, obeyed
from spinloop.sequences.scanners import Scanner

_ADC_START = 1e-6
_SLACK = 1e-10  # s


def _off(times: ArrayLike, raster: float) -> np.ndarray:
    steps = np.asarray(times) / raster
    return np.abs(steps - np.rint(steps)) * raster > _SLACK


def having(index: np.ndarray, events: Sequence[Any], wrong: Callable[[Any], Any]) -> np.ndarray:
    """The blocks whose entries of `index` point to an event for which `wrong` holds."""
    marks = np.array([bool(np.any(wrong(event))) for event in events] + [False])
    return np.flatnonzero(marks[index].reshape(len(index), -1).any(axis=1))


def _rasters(timeline: Timeline, scanner: Scanner) -> Check:
    raster = scanner.gradient_raster

    def gradient(event: Gradient) -> np.ndarray:
        return _off(
            [*event.times[[0, -1]], timeline.rasters["GradientRasterTime"]] if event.sampled else event.times, raster
        )

    def pulse(event: Rf) -> np.ndarray:
        changes = np.flatnonzero(np.diff(event.shape.values, prepend=np.inf, append=np.inf))
        return _off(event.delay + event.shape.edges[changes], scanner.rf_raster)

    def dwell(event: Adc) -> np.ndarray:
        return _off(event.dwell, scanner.adc_raster)

    adcs = timeline.adc, timeline.adc_events
    on = "off the raster of {:g} µs".format
    faults = [
        (np.flatnonzero(_off(timeline.durations, raster)), f"the block's length is {on(raster * 1e6)}"),
        (having(timeline.gradient, timeline.gradient_events, gradient), f"a gradient is {on(raster * 1e6)}"),
        (having(timeline.rf, timeline.rf_events, pulse), f"the pulse is {on(scanner.rf_raster * 1e6)}"),
        (having(*adcs, dwell), f"the dwell time is {on(scanner.adc_raster * 1e6)}"),
        (having(*adcs, lambda event: _off(event.delay, _ADC_START)), f"the ADC's start is {on(_ADC_START * 1e6)}"),
    ]
    return obeyed("rasters", timeline, faults)


def _dead_times(timeline: Timeline, scanner: Scanner) -> Check:
    """Old files pad their pulses with zeros, which count as dead time."""
    pulses = [e.delay + e.shape.edges[[e.shape.active.start, e.shape.active.stop]] for e in timeline.rf_events]
    rf_start, rf_end = np.array([*pulses, (np.inf, -np.inf)])[timeline.rf].T
    adc_start, adc_end = np.array([*((e.delay, e.end) for e in timeline.adc_events), (np.inf, -np.inf)])[timeline.adc].T
    rules = (
        (rf_start, scanner.rf_dead_time, "the pulse starts after {}, within the dead time of {}"),
        (timeline.durations - rf_end, scanner.rf_ringdown, "the block ends {} after the pulse, whose ringdown is {}"),
        (adc_start, scanner.adc_dead_time, "the ADC starts after {}, within the dead time of {}"),
        (timeline.durations - adc_end, scanner.adc_dead_time, "the block ends {} after the ADC, whose dead time is {}"),
        (
            np.maximum(adc_start - rf_end, rf_start - adc_end),
            scanner.rf_ringdown,
            "the ADC is {} from the pulse, whose ringdown is {}",
        ),
    )
    room, need, cause = min(rules, key=lambda rule: rule[0].min() - rule[1])
    block = int(np.argmin(room))
    if room[block] >= need - _SLACK:
        return Check("dead times", "passed")
    note = cause.format(f"{room[block] * 1e6:g} µs", f"{need * 1e6:g} µs")
    return Check("dead times", "failed", block=block + 1, time=float(timeline.starts[block]), note=note)


def _samples(timeline: Timeline, scanner: Scanner) -> Check:
    """A long ADC is cut into equal pieces, if the definition `MaxAdcSegmentLength` asks for that."""
    multiple, most, stated = scanner.adc_multiple, scanner.max_adc_samples, timeline.numbers("MaxAdcSegmentLength")

    def too_long(event: Adc) -> bool:
        if most is None or event.samples <= most:
            return False
        longest = 0 if stated is None else int(min(stated[0], most))
        return not any(
            event.samples % length == 0
            for length in range(-(-event.samples // 128), longest + 1)
            if not length % multiple
        )

    adcs = timeline.adc, timeline.adc_events
    faults = [
        (having(*adcs, lambda event: event.samples % multiple), f"the samples are no multiple of {multiple}"),
        (having(*adcs, too_long), f"over {most} samples need up to 128 equal pieces within MaxAdcSegmentLength"),
    ]
    return obeyed("ADC samples", timeline, faults)


def checks(timeline: Timeline, scanner: Scanner) -> list[Check]:
    return [_rasters(timeline, scanner), _dead_times(timeline, scanner), _samples(timeline, scanner)]
