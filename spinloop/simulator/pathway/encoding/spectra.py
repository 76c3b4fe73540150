"""Encodes any path: the image is put on its grid, and transformed along all axes on which k moves."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import reduce

import finufft
import numpy as np
from numba import njit

from spinloop.kernels import FAST
from spinloop.parallel import FFT_PLANNING, free_threads, thread_map
from spinloop.simulator.numerics import distinct, fingerprints, groups, phasors
from spinloop.simulator.pathway.encoding.points import Job, Points, same_within

_FULL = 0.5  # The share of a lattice that the samples must fill, for all of it to be computed.
_LONGEST = 256  # Values of k along one axis, up to which a matrix product is faster than an FFT with interpolation.

Transform = Callable[[np.ndarray], np.ndarray]
"""From a grid (coil, x, …) to its samples (coil, sample)."""


def moving_axes(points: Points, job: Job) -> np.ndarray:
    k = job.courses[..., :3].reshape(-1, 3)
    return np.flatnonzero(np.ptp(k[:: max(len(k) // 5000, 1)].T.copy(), axis=1) * points.ranges[:3] > 1e-3)


def by_nufft(points: Points, job: Job, error: float) -> np.ndarray:
    axes = moving_axes(points, job)
    rest = job.courses.copy()
    rest[..., axes] = 0
    first, kind = points.shapes(rest)
    out = np.zeros((len(job.path), points.coils.shape[1], job.courses.shape[1]), np.complex64)
    for number, rows in zip(first, groups(kind[job.path]), strict=True):
        paths, path = np.unique(job.path[rows], return_inverse=True)
        mix, images = job.mix[rows], job.images
        if len(rows) < len(images):
            mix, images = np.eye(len(rows), dtype=np.complex64), mix @ images
        out[rows] = _transformed(
            points, Job(images, job.courses[paths], path, mix, job.lines), axes, rest[number], error
        )
    return out


def _transformed(points: Points, job: Job, axes: np.ndarray, rest: np.ndarray, error: float) -> np.ndarray:
    """`by_nufft` for paths that share the `rest` of their courses, which is all but k on `axes`."""
    coils, samples, shape = points.coils.shape[1], len(rest), tuple(points.shape[axes].tolist())
    cell, cells = np.ravel_multi_index(tuple(points.index[axes]), shape), int(np.prod(shape))
    segments, weights = points.expansion(rest - rest[samples // 2], error)
    cycles = (job.courses[..., axes].reshape(-1, len(axes)) * points.size[axes]).T
    products = _on_lattice(cycles, shape, error)

    def share(tasks: np.ndarray) -> np.ndarray:
        total = np.zeros((len(job.path), coils, samples), np.complex64)
        with nullcontext(products) if products else _anywhere(cycles, shape, coils, error) as transform:
            for segment in np.unique(tasks[:, 0]):
                wave = phasors(points.features, (segments[segment] + rest[samples // 2])[None], points.phases)[0]
                for image in tasks[tasks[:, 0] == segment, 1]:
                    grid = _gridded(job.images[image] * wave, points.coils, points.voxel, cell, cells)
                    values = transform(grid.reshape(coils, *shape)).reshape(coils, -1, samples)
                    _accumulate(total, values, job.path, job.mix[:, image].copy(), weights[segment])
        return total

    tasks = np.indices((len(segments), len(job.images))).reshape(2, -1).T
    return reduce(np.add, thread_map(share, np.array_split(tasks, min(free_threads(), len(tasks)))))


def _on_lattice(cycles: np.ndarray, shape: tuple[int, ...], error: float) -> Transform | None:
    """A matrix product for each axis, if the `cycles` (axis, sample) in a voxel nearly fill a lattice."""
    matrices, numbers = [], []
    for own, count in zip(cycles, shape, strict=True):
        first, number = distinct(fingerprints(own[:, None] * count, same_within(error)))
        if len(first) > _LONGEST:
            return None
        matrices.append(phasors(np.arange(count)[None] - count // 2, own[first, None], 1))
        numbers.append(number)
    sizes = [len(matrix) for matrix in matrices]
    if cycles.shape[1] < _FULL * np.prod(sizes):
        return None
    place = np.ravel_multi_index(numbers, sizes)

    def transform(grid: np.ndarray) -> np.ndarray:
        coils = len(grid)
        for matrix in matrices[::-1]:  # Each product takes the last axis, and makes it the first.
            grid = matrix @ grid.reshape(-1, matrix.shape[1]).T
        return np.ascontiguousarray(np.take(grid.reshape(-1, coils), place, axis=0).T)

    return transform


@contextmanager
def _anywhere(cycles: np.ndarray, shape: tuple[int, ...], coils: int, error: float) -> Iterator[Transform]:
    """finufft at the `cycles` (axis, sample) in a voxel."""
    # In single precision the points themselves are rounded, by more the larger the grid.
    real, precision = (np.float32, "complex64") if error > 1e-6 * max(*shape, 64) else (np.float64, "complex128")
    upsampling = 1.25 if cycles.shape[1] < np.prod(shape) and (error > 1e-3 or real is np.float64) else 2.0
    with FFT_PLANNING:
        options = {"nthreads": 1, "upsampfac": upsampling, "showwarn": 0}
        plan = finufft.Plan(2, shape, coils, max(error / 2, 1e-7), -1, precision, **options)
        plan.setpts(*np.ascontiguousarray(2 * np.pi * (cycles - np.rint(cycles)), real))
    try:
        yield lambda grid: plan.execute(grid.astype(precision, copy=False)).astype(np.complex64, copy=False)
    finally:
        with FFT_PLANNING:
            plan = None


@njit(**FAST)
def _gridded(values: np.ndarray, coils: np.ndarray, voxel: np.ndarray, cell: np.ndarray, cells: int) -> np.ndarray:
    """(coil, cell): the sum of values times coils in each cell."""
    grid = np.zeros((cells, coils.shape[1]), np.complex64)
    for point in range(len(values)):
        value, maps, target = values[point], coils[voxel[point]], grid[cell[point]]
        for coil in range(len(maps)):
            target[coil] += value * maps[coil]
    return grid.T.copy()


@njit(**FAST)
def _accumulate(
    total: np.ndarray, values: np.ndarray, path: np.ndarray, amounts: np.ndarray, weights: np.ndarray
) -> None:
    for row in range(len(amounts)):
        for coil in range(total.shape[1] if amounts[row] else 0):
            amount, source, target = amounts[row], values[coil, path[row]], total[row, coil]
            for sample in range(len(weights)):
                target[sample] += amount * weights[sample] * source[sample]
