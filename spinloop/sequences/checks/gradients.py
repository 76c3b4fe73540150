"""Amplitude, slew and continuity of the final gradient waveform."""

import numpy as np

from spinloop.sequences.checks.verdict import Check, bounded
from spinloop.sequences.checks.waveform import Waveform
from spinloop.sequences.scanners import Scanner

Worst = tuple[float, int, float, int]
"""A value, with its block, its time in that block, and its axis."""


def _inside(waveform: Waveform, tables: list[tuple[np.ndarray, np.ndarray]]) -> Worst:
    """The largest entry in each shape's table (place, axis), which comes with the time of each place."""
    sizes = np.array([np.abs(table).max(initial=0) for table, _ in tables])
    alike = np.flatnonzero(sizes >= sizes.max() * (1 - 1e-9))
    kind = alike[np.argmin(waveform.first[alike])]
    if not sizes[kind]:
        return 0.0, 0, 0.0, 0
    table, times = tables[kind]
    place, axis = np.argwhere(np.abs(table) >= sizes[kind] * (1 - 1e-9))[0]
    return float(sizes[kind]), int(waveform.first[kind]), float(times[place]), int(axis)


def _between(waveform: Waveform, begins: np.ndarray, ends: np.ndarray) -> Worst:
    """The largest step from a block's row of `ends` to the next one's of `begins`, with zero around the sequence."""
    durations = np.diff(waveform.timeline.starts)
    played = np.flatnonzero(durations > 0)
    if not len(played):
        return 0.0, 0, 0.0, 0
    kinds, count = np.append(waveform.kind[played], len(begins)), len(begins) + 1
    pairs, first = np.unique(np.roll(kinds, 1) * count + kinds, return_index=True)
    steps = np.abs(np.pad(begins, ((0, 1), (0, 0)))[pairs % count] - np.pad(ends, ((0, 1), (0, 0)))[pairs // count])
    pair, axis = np.unravel_index(np.argmax(steps), steps.shape)
    block = played[min(first[pair], len(played) - 1)]
    return float(steps.max()), int(block), float(durations[block] * (first[pair] == len(played))), int(axis)


def checks(waveform: Waveform, scanner: Scanner) -> list[Check]:
    """A step in the waveform may be as large as the slew limit allows in one raster time."""
    shapes, raster, (begins, ends) = waveform.shapes, waveform.raster, waveform.edges

    def result(name: str, limit: float, unit: str, *cases: Worst) -> Check:
        value, block, time, axis = max(cases, key=lambda case: case[0])
        time += waveform.timeline.starts[block]
        return bounded(name, value, limit, unit, block, time, f"on {'xyz'[axis]}" * bool(value))

    values = [(np.vstack([s.begins, s.ends]), np.concatenate([s.times[:-1], s.times[1:]])) for s in shapes]
    steps = [(np.round(s.begins[1:] - s.ends[:-1], 9), s.times[1:]) for s in shapes]
    # From the last sample of a block to the first of the next, apart from any step between them.
    inner = np.array([s.at(np.clip([raster / 2, s.times[-1] - raster / 2], 0, s.times[-1])) for s in shapes])
    joints = _between(waveform, (inner[:, 0] - begins) / raster, (inner[:, 1] - ends) / raster)
    return [
        result("gradient", scanner.max_gradient, "T/m", _inside(waveform, values)),
        result(
            "slew",
            scanner.max_slew,
            "T/m/s",
            _inside(waveform, [(s.slews, s.times) for s in shapes]),
            (joints[0] * (1 - 1e-7), *joints[1:]),
        ),
        result(
            "continuity",
            scanner.max_slew * raster,
            "T/m",
            _inside(waveform, steps),
            _between(waveform, np.round(begins, 9), np.round(ends, 9)),
        ),
    ]
