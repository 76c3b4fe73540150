"""The gradients as the coils play them. What repeats is laid out once, so the work does not grow with the frames."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from spinloop.data.events import GAMMA
from spinloop.data.timeline import Timeline

_CHUNK = 5.0  # s that are sampled at a time.


@dataclass(frozen=True, eq=False)
class Shape:
    """One block's gradients with its rotation applied, in T/m and T/m/s.

    Between `times` they run from `begins` to `ends` (interval, axis), so a step shows as a gap between those.
    """

    times: np.ndarray
    begins: np.ndarray
    ends: np.ndarray
    slews: np.ndarray

    def at(self, times: np.ndarray) -> np.ndarray:
        index = np.clip(np.searchsorted(self.times, times, "right") - 1, 0, len(self.begins) - 1)
        share = (times - self.times[index]) / np.maximum(np.diff(self.times)[index], 1e-15)
        return self.begins[index] + share[:, None] * (self.ends[index] - self.begins[index])


class Waveform:
    """`shapes` are those of the distinct blocks, `kind` is each block's, and `first` is each shape's first block."""

    def __init__(self, timeline: Timeline, raster: float) -> None:
        self.timeline, self.raster = timeline, raster
        lengths = np.unique(np.round(np.diff(timeline.starts), 10), return_inverse=True)[1]
        self.kind = np.zeros(len(lengths), np.int64)
        for column in (*timeline.gradient.T, timeline.rotation, lengths):
            joined = self.kind * (int(column.max()) + 2) + column + 1
            _, self.first, self.kind = np.unique(joined, return_index=True, return_inverse=True)
        self.shapes = [self._shape(block) for block in self.first]

    def _shape(self, block: int) -> Shape:
        timeline = self.timeline
        events = {axis: timeline.gradient_events[i] for axis, i in enumerate(timeline.gradient[block]) if i >= 0}
        length = timeline.starts[block + 1] - timeline.starts[block]
        times = np.unique(np.round(np.concatenate([[0, length], *(event.times for event in events.values())]), 10))
        times = times if len(times) > 1 else np.zeros(2)
        middles, tables = (times[1:] + times[:-1]) / 2, np.zeros((3, len(times) - 1, 3))
        for axis, event in events.items():
            steps = np.diff(event.times)
            index = np.searchsorted(event.times, middles, "right") - 1
            on = (index >= 0) & (index < len(steps))
            index = index[on]
            slope = np.diff(event.values)[index] / steps[index]
            for table, edges in zip(tables, (times[:-1], times[1:]), strict=False):
                table[on, axis] = event.values[index] + slope * (edges[on] - event.times[index])
            # Samples are a whole step apart for the amplifier, though the outer ones are half a step from the ends.
            whole = np.maximum(steps[index], steps.max() * event.sampled)
            tables[2, on, axis] = slope * steps[index] / whole
        turn = timeline.rotations[timeline.rotation[block]] if timeline.rotation[block] >= 0 else np.eye(3)
        return Shape(times, *(tables @ turn.T / GAMMA))

    @cached_property
    def edges(self) -> tuple[np.ndarray, np.ndarray]:
        """(kind, axis) each: the values with which each shape begins and ends."""
        return np.array([s.begins[0] for s in self.shapes]), np.array([s.ends[-1] for s in self.shapes])

    def _stretches(self, memory: float) -> Iterator[tuple[float, float]]:
        """Spans of time that hold every distinct run of `memory` s: the shots whose past is new."""
        timeline = self.timeline
        heads = np.union1d(timeline.rf_blocks, [0, len(self.kind)])
        known: dict[bytes, int] = {}
        shots = np.array([known.setdefault(self.kind[a:b].tobytes(), len(known)) for a, b in pairwise(heads.tolist())])
        starts = timeline.starts[heads]
        oldest = np.maximum(np.searchsorted(starts, starts[:-1] - memory, "right") - 1, 0).tolist()
        pasts: dict[bytes, int] = {}
        new = [pasts.setdefault(shots[old : i + 1].tobytes(), i) == i for i, old in enumerate(oldest)]
        new[-1] = True
        borders = starts[np.flatnonzero(np.diff(new, prepend=False, append=False))]
        borders[-1] += memory
        return zip(borders[::2].tolist(), borders[1::2].tolist(), strict=True)

    def sampled(self, memory: float, step: float, offset: float = 0.5) -> Iterator[tuple[np.ndarray, np.ndarray, int]]:
        """Times `offset` steps into each `step`, the gradients (time, axis), and how many only lead in.

        Together they hold every distinct state of a system that forgets within `memory` s.
        """
        starts = self.timeline.starts
        steady = np.array([not shape.slews.any() for shape in self.shapes])[self.kind]
        for begin, end in self._stretches(memory):
            while begin < end:
                block = min(int(np.searchsorted(starts, begin - memory, "right")) - 1, len(steady) - 1)
                if block >= 0 and steady[block] and starts[block + 1] > begin + _CHUNK:
                    begin = starts[block + 1] - memory
                stop = min(begin + _CHUNK, end)
                times = (np.arange(np.floor((begin - memory) / step), np.ceil(stop / step)) + offset) * step
                yield times, self.at(times), int(np.searchsorted(times, begin))
                begin = stop

    def at(self, times: np.ndarray) -> np.ndarray:
        """The gradients (time, axis) at rising `times`."""
        starts = self.timeline.starts
        low, high = np.clip(np.searchsorted(starts, times[[0, -1]], "right") - 1, 0, len(self.kind) - 1)
        shapes = [self.shapes[kind] for kind in self.kind[low : high + 1]]
        places = np.concatenate([shape.times[:-1] + start for shape, start in zip(shapes, starts[low:], strict=False)])
        ends = np.vstack([shape.begins for shape in shapes]), np.vstack([shape.ends for shape in shapes])
        corners = np.repeat(np.append(places, starts[high + 1]), 2)[1:-1]
        values = np.stack(ends, axis=1).reshape(-1, 3)
        return np.array([np.interp(times, corners, column, 0, 0) for column in values.T]).T
