"""Encodes line by line: the sum over each column across the readout is a matrix product, and so is the rest."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numba import njit

from spinloop.parallel import free_threads, spans, thread_map
from spinloop.simulator.numerics import FAST, groups, phasors, skeleton
from spinloop.simulator.pathway.encoding.points import Job, Points

ALIKE = 0.03
"""Lines whose courses differ by less than these cycles, apart from k along the readout, share one expansion."""

_WORK_BYTES = 2**28
_FEWEST_STACKED = 12  # Rows.
_SAMPLE = 4096  # Points, over all lines.
_WORTH_STACKING = 8 * _SAMPLE  # With fewer, the search for a stack takes longer than the sum.


def readout_axis(points: Points, job: Job) -> int:
    travel = np.abs(np.diff(job.courses[:16, :, :3], axis=1)).sum(axis=(0, 1))
    return int(np.argmax(travel * points.ranges[:3]))


def is_stack(points: Points, job: Job) -> bool:
    """Whether the paths are many, and mostly differ by a constant k, as the partitions of a 3D scan do."""
    some = job.courses[:, :: max(job.courses.shape[1] // 16, 1)] * (np.arange(job.courses.shape[2]) < 3)
    many = len(some) >= _FEWEST_STACKED and len(points) * (len(job.lines) - 1) >= _WORTH_STACKING
    return many and len(points.shapes(some - some[:, :1], ALIKE)[0]) <= len(some) / 6


def partitions(points: Points, job: Job) -> Job | None:
    """The first row, if its readout covers a volume, as a row for each partition; None unless those are a stack."""
    lengths, courses = np.diff(job.lines), job.courses[job.path[0]]
    if len(lengths) < _FEWEST_STACKED**2 or np.ptp(lengths):
        return None
    steps = np.diff(courses[job.lines[:-1], :3], axis=0)
    each = 1 + int(np.argmax(steps @ steps[0] < 0))  # The step back to the first line ends a partition.
    count, rest = divmod(len(lengths), each)
    if rest or min(each, count) < _FEWEST_STACKED:
        return None
    image, courses = job.mix[:1] @ job.images, courses.reshape(count, -1, courses.shape[1])
    stack = Job(image, courses, np.arange(count), np.ones((count, 1), np.complex64), job.lines[: each + 1])
    return stack if is_stack(points, stack) else None


def by_partitions(points: Points, job: Job, errors: np.ndarray) -> np.ndarray:
    """`by_lines` for the `partitions` of each row, with its own error."""
    out = np.empty((len(job.path), points.coils.shape[1], job.courses.shape[1]), np.complex64)
    for row, error in enumerate(errors.tolist()):
        whole = Job(job.images, job.courses[job.path[[row]]], np.zeros(1, int), job.mix[[row]], job.lines)
        out[row] = np.hstack(list(by_lines(points, partitions(points, whole) or whole, error)))
    return out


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
            for part in spans(len(tasks), most // len(job.path) * len(job.path) or most):
                line, row = np.divmod(tasks[part], len(job.path))
                sums = columns.sums(segments, middle, line_of[tasks[part]], row, error)
                which = np.searchsorted(shapes, shape[line_of[tasks[part]]])
                signal = _transformed(sums, columns.places, along[shapes], weights, which)
                for task, (own, start) in enumerate(zip(row.tolist(), samples[line, 0].tolist(), strict=True)):
                    out[own, :, start : start + samples.shape[1]] = signal[task]
    return out


def _transformed(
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


@dataclass(frozen=True, eq=False)
class _Stack:
    """Rows that differ by a constant `k` along `axis`, and are otherwise `weights` (chosen, row) times a few.

    `mix` gives the images of the chosen rows, and `middle` (chosen, line, feature) their courses without that k.
    """

    axis: int
    k: np.ndarray
    weights: np.ndarray
    mix: np.ndarray
    middle: np.ndarray


class _Columns:
    """The points at each of the `places` along the readout's axis."""

    def __init__(self, points: Points, axis: int, job: Job) -> None:
        self.points, self.axis, self.mix, self.images = points, axis, job.mix, np.ascontiguousarray(job.images)
        self.members = points.columns(axis)
        self.places = points.features[axis, [own[0] for own in self.members]]

    def sums(
        self, segments: np.ndarray, middle: np.ndarray, line: np.ndarray, row: np.ndarray, error: float
    ) -> np.ndarray:
        """(column, segment, task, coil): the sum over each column at the `middle` of a task's `line`."""
        sums = np.empty((len(self.members), len(segments), len(row), self.points.coils.shape[1]), np.complex64)
        rows, row = np.unique(row, return_inverse=True)
        stack = None
        many = len(rows) >= _FEWEST_STACKED and len(self.points) * len(row) >= _WORTH_STACKING * len(rows)
        if many and not len(row) % len(rows) and np.all(row == np.arange(len(row)) % len(rows)):
            stack = self._stack(middle[line].reshape(-1, len(rows), middle.shape[1]), self.mix[rows], error)
        lines, line = np.unique(line, return_inverse=True)
        middle, mix = middle[lines], self.mix[rows]

        def stacked(part: slice) -> None:
            assert stack is not None
            for own, out in zip(self.members[part], sums[part], strict=True):
                self._stacked(stack, own, segments, out)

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

        thread_map(stacked if stack else fill, spans(len(sums), -(-len(sums) // (8 * free_threads()))))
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

    def _stack(self, middle: np.ndarray, mix: np.ndarray, error: float) -> _Stack | None:
        """The rows of `middle` (line, row, feature) as the partitions of a 3D scan, if that is cheaper."""
        points = self.points
        spread = np.ptp(middle[0, :, :3], axis=0) * points.ranges[:3] * (np.arange(3) != self.axis)
        axis, middle = int(np.argmax(spread)), middle.copy()
        k = middle[0, :, axis].copy()
        middle[..., axis] -= k
        paths = middle.swapaxes(0, 1) * (np.arange(middle.shape[2]) < 3)
        layers = min(len(self.members) * points.shape[axis] / len(points), 1)
        most = math.ceil(1 / (2 / len(mix) + layers))  # With so many, nothing is saved.
        if most < 2 or spread[axis] < 1 or len(points.shapes(paths, ALIKE)[0]) > len(mix) / 6:
            return None
        samples = np.random.default_rng(0).integers(len(points), size=(len(middle), max(_SAMPLE // len(middle), 128)))
        values = np.vstack(
            [
                ((mix @ self.images[:, some]) * phasors(points.features[:, some], line, points.phases)).T
                for line, some in zip(middle, samples, strict=True)
            ]
        )
        chosen, weights = skeleton(values, max(error, 1e-6) * float(np.linalg.norm(values)), most)
        if not 0 < len(chosen) < most:
            return None
        return _Stack(axis, k, weights.astype(np.complex64), mix[chosen], middle[:, chosen].swapaxes(0, 1))

    def _stacked(self, stack: _Stack, own: np.ndarray, segments: np.ndarray, out: np.ndarray) -> None:
        """One column's sums: first over each layer across the stack for the chosen rows, then over the layers."""
        own = own[np.argsort(self.points.index[stack.axis, own], kind="stable")]
        starts = np.flatnonzero(np.diff(self.points.index[stack.axis, own], prepend=-1))
        chosen, lines, features = stack.middle.shape
        tasks = np.arange(chosen * lines)
        left, right = self._factors(own, stack.middle.reshape(-1, features), tasks, stack.mix, tasks // lines, segments)
        layers = np.empty((len(starts), len(tasks), right.shape[1]), np.complex64)
        for layer, (low, high) in zip(layers, pairwise([*starts.tolist(), len(own)]), strict=True):
            np.matmul(left[:, low:high], right[low:high], out=layer)
        waves = phasors(self.points.features[stack.axis, own[starts]][None], stack.k[:, None], 1)
        transform = (waves[:, :, None] * stack.weights.T[:, None]).reshape(len(stack.k), -1)
        total = (transform @ layers.reshape(transform.shape[1], -1)).reshape(len(stack.k), lines, len(segments), -1)
        out.reshape(len(segments), lines, len(stack.k), -1)[:] = total.transpose(2, 1, 0, 3)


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
