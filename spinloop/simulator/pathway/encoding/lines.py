"""Encodes line by line: the sum over each column across the readout is a matrix product, and so is the rest."""

from itertools import pairwise

import numpy as np
from numba import njit

from spinloop.kernels import FAST
from spinloop.parallel import free_threads, spans, thread_map
from spinloop.simulator.numerics import groups, phasors
from spinloop.simulator.pathway.encoding.points import Job, Points

ALIKE = 0.03
"""Lines whose courses differ by less than these cycles, apart from k along the readout, share one expansion."""

_WORK_BYTES = 2**28


def readout_axis(points: Points, job: Job) -> int:
    travel = np.abs(np.diff(job.courses[:16, :, :3], axis=1)).sum(axis=(0, 1))
    return int(np.argmax(travel * points.ranges[:3]))


def by_lines(points: Points, job: Job, error: float) -> np.ndarray:
    coils, axis = points.coils.shape[1], readout_axis(points, job)
    out = np.empty((len(job.path), coils, job.courses.shape[1]), np.complex64)
    columns = _Columns(points, axis, job)
    lengths = np.diff(job.lines)
    for numbers in groups(lengths):
        samples = job.lines[numbers, None] + np.arange(lengths[numbers[0]])
        courses = job.courses[:, samples].reshape(-1, *samples.shape[1:], job.courses.shape[2])
        middle = courses[:, samples.shape[1] // 2].copy()
        courses -= middle[:, None]
        first, shape = points.shapes(courses)
        along, rest = courses[first, :, axis], courses[first]
        rest[..., axis] = 0
        kind = points.shapes(rest, ALIKE)[1]
        # Each task is one line of one row.
        line_of = (job.path * len(numbers) + np.arange(len(numbers))[:, None]).ravel()
        for shapes, tasks in zip(groups(kind), groups(kind[shape[line_of]]), strict=True):
            segments, weights = points.expansion(rest[shapes].reshape(-1, rest.shape[2]), error)
            weights = weights.reshape(len(segments), len(shapes), -1)
            most = _WORK_BYTES // (8 * len(columns.places) * len(segments) * coils)
            for part in spans(len(tasks), most):
                line, row = np.divmod(tasks[part], len(job.path))
                sums = columns.sums(segments, middle, line_of[tasks[part]], row)
                which = np.searchsorted(shapes, shape[line_of[tasks[part]]])
                signal = along_readout(sums, columns.places, along[shapes], weights, which)
                for task, (own, start) in enumerate(zip(row.tolist(), samples[line, 0].tolist(), strict=True)):
                    out[own, :, start : start + samples.shape[1]] = signal[task]
    return out


def along_readout(
    sums: np.ndarray, places: np.ndarray, along: np.ndarray, weights: np.ndarray, shape: np.ndarray
) -> np.ndarray:
    """(task, coil, sample) from the `sums` (column, segment, task, coil), by the k `along` each task's `shape`."""
    out = np.empty((*sums.shape[2:], along.shape[1]), np.complex64)

    def fill(tasks: np.ndarray) -> None:
        number = shape[tasks[0]]
        transform = phasors(places[None], along[number, :, None], 1).T[:, None] * weights[:, number]
        own = np.take(sums, tasks, axis=2).reshape(len(places) * len(weights), -1)
        out[tasks] = (own.T @ transform.reshape(len(own), -1)).reshape(len(tasks), sums.shape[3], -1)

    thread_map(fill, [tasks[part] for tasks in groups(shape) for part in spans(len(tasks), 2048 // sums.shape[3])])
    return out


class _Columns:
    """The points at each of the `places` along the readout's axis."""

    def __init__(self, points: Points, axis: int, job: Job) -> None:
        self.points, self.axis, self.mix, self.images = points, axis, job.mix, np.ascontiguousarray(job.images)
        self.members = points.columns(axis)
        self.places = points.features[axis, [own[0] for own in self.members]]

    def sums(self, segments: np.ndarray, middle: np.ndarray, line: np.ndarray, row: np.ndarray) -> np.ndarray:
        """(column, segment, task, coil): the sum over each column at the `middle` of a task's `line`."""
        sums = np.empty((len(self.members), len(segments), len(row), self.points.coils.shape[1]), np.complex64)
        rows, row = np.unique(row, return_inverse=True)
        lines, line = np.unique(line, return_inverse=True)
        middle, mix = middle[lines], self.mix[rows]

        def fill(part: slice) -> None:
            # Short columns share a batch of points, and long ones take several.
            members, out = np.concatenate(self.members[part]), sums[part]
            column = np.repeat(np.arange(len(out)), [len(own) for own in self.members[part]])
            out[:] = 0
            for some in spans(len(members), max(2**17 // len(row), 256)):
                left, right = self._factors(members[some], middle, line, mix, row, segments)
                starts = np.flatnonzero(np.diff(column[some], prepend=-1)).tolist()
                for low, high in pairwise([*starts, len(right)]):
                    total = (left[:, low:high] @ right[low:high]).reshape(len(row), len(segments), -1)
                    out[column[some.start + low]] += total.swapaxes(0, 1)

        thread_map(fill, spans(len(sums), -(-len(sums) // (8 * free_threads()))))
        return sums

    def _factors(
        self,
        own: np.ndarray,
        middle: np.ndarray,
        line: np.ndarray,
        mix: np.ndarray,
        row: np.ndarray,
        segments: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """(task, point) and (point, segment and coil) of the points `own`, whose product is their sum."""
        points = self.points
        features = np.take(points.features, own, axis=1)
        left = _products(phasors(features, middle, points.phases), line, mix @ np.take(self.images, own, axis=1), row)
        return left, _outer(phasors(features, segments, points.phases), points.coils, points.voxel[own])


@njit(**FAST)
def _products(a: np.ndarray, a_rows: np.ndarray, b: np.ndarray, b_rows: np.ndarray) -> np.ndarray:
    out = np.empty((len(a_rows), a.shape[1]), np.complex64)
    for row in range(len(out)):
        x, y, z = a[a_rows[row]], b[b_rows[row]], out[row]
        for i in range(len(z)):
            z[i] = x[i] * y[i]
    return out


@njit(**FAST)
def _outer(waves: np.ndarray, coils: np.ndarray, voxel: np.ndarray) -> np.ndarray:
    """(point, segment and coil)."""
    count = coils.shape[1]
    out = np.empty((len(voxel), len(waves) * count), np.complex64)
    for point in range(len(voxel)):
        maps = coils[voxel[point]]
        for segment in range(len(waves)):
            wave, target = waves[segment, point], out[point, segment * count :]
            for coil in range(count):
                target[coil] = wave * maps[coil]
    return out
