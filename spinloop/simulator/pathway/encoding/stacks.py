"""Finds the partitions of a 3D scan: paths that differ by a constant k along one axis of the grid."""

from itertools import product

import numpy as np

from spinloop.simulator.numerics import columns, groups
from spinloop.simulator.pathway.encoding.layers import Magnetisation, Stack
from spinloop.simulator.pathway.encoding.lines import ALIKE, by_lines, readout_axis
from spinloop.simulator.pathway.encoding.points import Job, Points

FEWEST_STACKED = 12

_WORTH_STACKING = 2**15  # Points times lines. With fewer, the search for a stack takes longer than the sum.
_SIDEWAYS = 2.0  # Cycles across the points, by which a line may leave its axis, as it does in a blip.


def stack_axis(points: Points, job: Job) -> int | None:
    """The axis along which the paths differ by a constant k, if they are many and mostly differ in no other way."""
    if len(job.courses) < FEWEST_STACKED or len(points) * (len(job.lines) - 1) < _WORTH_STACKING:
        return None
    across = points.ranges[:3] * (np.arange(3) != readout_axis(points, job))
    longest = np.argmax(np.diff(job.lines))
    sideways = np.ptp(job.courses[0, job.lines[longest] : job.lines[longest + 1], :3], axis=0) @ across
    spread = np.ptp(job.courses[:, 0, :3], axis=0) * across
    axis = int(np.argmax(spread))
    alike = _kinds(points, job, axis).max() + 1 <= len(job.courses) / 6
    return axis if alike and spread[axis] >= 1 and sideways < _SIDEWAYS else None


def _kinds(points: Points, job: Job, axis: int) -> np.ndarray:
    """For each path a number, which those share that differ only by a constant k along `axis`."""
    some = job.courses[:, :: max(job.courses.shape[1] // 16, 1)] * (np.arange(job.courses.shape[2]) < 3)
    some[..., axis] -= some[:, :1, axis].copy()
    return points.shapes(some, ALIKE)[1]


def partition_count(k: np.ndarray, lines: np.ndarray) -> int:
    """Of a readout along `k` (sample, 3), if its `lines` cover a volume; or else 1."""
    lengths = np.diff(lines)
    if len(lengths) < FEWEST_STACKED**2 or np.ptp(lengths):
        return 1
    steps = np.diff(k[lines[:-1]], axis=0)
    each = 1 + int(np.argmax(steps @ steps[0] < 0))  # The step back to the first line ends a partition.
    count, rest = divmod(len(lengths), each)
    return 1 if rest or min(each, count) < FEWEST_STACKED else count


def partitions(points: Points, job: Job) -> Job | None:
    """The first row, if its readout covers a volume, as a row for each partition; None unless those are a stack."""
    courses = job.courses[job.path[0]]
    if (count := partition_count(courses[:, :3], job.lines)) == 1:
        return None
    image, courses = job.mix[:1] @ job.images, courses.reshape(count, -1, courses.shape[1])
    lines = job.lines[: (len(job.lines) - 1) // count + 1]
    stack = Job(image, courses, np.arange(count), np.ones((count, 1), np.complex64), lines)
    return None if stack_axis(points, stack) is None else stack


def by_partitions(points: Points, job: Job, errors: np.ndarray) -> np.ndarray:
    """`by_stack` for the `partitions` of each row, with its own error."""
    out = np.empty((len(job.path), points.coils.shape[1], job.courses.shape[1]), np.complex64)
    for row, error in enumerate(errors.tolist()):
        whole = Job(job.images, job.courses[job.path[[row]]], np.zeros(1, int), job.mix[[row]], job.lines)
        stack = partitions(points, whole) or whole
        out[row] = np.hstack(list(by_stack(points, stack, np.full(len(stack.path), error))))
    return out


def by_stack(points: Points, job: Job, errors: np.ndarray) -> np.ndarray:
    """It leaves rows that are no stack to `by_lines`."""
    signal = stacked(points, job, errors, lambda rows, _: lambda some, _: job.mix[rows] @ columns(job.images, some))
    return by_lines(points, job, float(errors.min())) if signal is None else signal


def stacked(points: Points, job: Job, errors: np.ndarray, magnetisation: Magnetisation) -> np.ndarray | None:
    """(row, coil, sample) of a `magnetisation`, which stands in for the job's images; None unless it is a stack."""
    if (axis := stack_axis(points, job)) is None:
        return None
    lengths = np.diff(job.lines)
    out = np.empty((len(job.path), points.coils.shape[1], job.lines[-1]), np.complex64)
    for rows, numbers in product(groups(_kinds(points, job, axis)[job.path]), groups(lengths)):
        samples = job.lines[numbers, None] + np.arange(lengths[numbers[0]])
        if not (stack := Stack(points, job, axis, rows, samples, magnetisation, errors)).expands():
            return None
        stack.fill(out)
    return out
