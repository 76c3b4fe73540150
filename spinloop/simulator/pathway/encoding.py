"""From images to samples: Σ image · coil · exp(-Σ feature · course) over the points of a grid.

Three routes give the same sum, and the cheapest is taken. `direct` is the sum as written. `by_lines` sums
out the axes on which k stands still during a line, as a matrix product, and transforms the one that is left.
`by_nufft` transforms all axes on which k moves. The last two expand what is left of the exponent (relaxation,
off-resonance, blips) in its values at a few samples, chosen so that the expansion meets the tolerance.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from operator import methodcaller

import finufft
import numpy as np
from numba import njit

from spinloop.parallel import FFT_PLANNING, free_threads, spans, thread_map
from spinloop.simulator.numerics import FAST, distinct, fingerprints, groups, phasors, skeleton

_WORK_BYTES = 2**26


@dataclass(frozen=True, eq=False)
class Points:
    """Points on a grid, with `features` (feature, point) counted from `origin`.

    The first three features are the position, at `index` (3, point) times `size` from the grid's corner. The
    first `phases` turn the signal and the others damp it. `coils[voxel]` is (point, coil).
    """

    features: np.ndarray
    origin: np.ndarray
    phases: int
    index: np.ndarray
    size: np.ndarray
    coils: np.ndarray
    voxel: np.ndarray

    @classmethod
    def of(cls, features: np.ndarray, phases: int, size: np.ndarray, coils: np.ndarray, voxel: np.ndarray) -> "Points":
        features = np.ascontiguousarray(features)
        low = features.min(axis=1)
        index = np.rint((features[:3] - low[:3, None]) / size[:, None]).astype(np.int32)
        origin = low.copy()
        origin[:3] += (index.max(axis=1) + 1) // 2 * size
        origin[3:phases] = features[3:phases].mean(axis=1)
        return cls(features - origin[:, None], origin, phases, index, size, coils, voxel)

    def __len__(self) -> int:
        return len(self.voxel)

    @cached_property
    def shape(self) -> np.ndarray:
        return self.index.max(axis=1) + 1

    @cached_property
    def ranges(self) -> np.ndarray:
        """The range of each feature, so that a course times it is in cycles. Constant ones have 0."""
        ranges = np.ptp(self.features, axis=1)
        ranges[ranges < 1e-12 * np.abs(self.origin)] = 0
        ranges[self.phases :] /= 2 * np.pi
        return ranges

    @cached_property
    def typical(self) -> np.ndarray:
        """The features of an even sample of the points, and of some spread over the range of each feature."""
        if len(self) <= 400:
            return self.features
        chosen = [np.random.default_rng(0).integers(len(self), size=256)]
        for row in self.features[self.ranges > 0]:
            spaced = np.full(49, np.argmin(row))
            spaced[((row - row.min()) * (48 / np.ptp(row))).astype(int)] = np.arange(len(row))
            chosen.append(spaced)
        return self.features[:, np.unique(np.concatenate(chosen))]

    @cached_property
    def _columns(self) -> dict[int, list[np.ndarray]]:
        return {}

    def columns(self, axis: int) -> list[np.ndarray]:
        """The points at each place along `axis`."""
        if axis not in self._columns:
            self._columns[axis] = groups(self.index[axis].astype(np.int16 if self.shape[axis] < 2**15 else np.int32))
        return self._columns[axis]

    def expansion(self, courses: np.ndarray, error: float) -> tuple[np.ndarray, np.ndarray]:
        """Some of `courses` (sample, feature), and weights that give the exponential at all from theirs."""
        if np.ptp(courses, axis=0) @ self.ranges < 1e-8:
            return courses[:1], np.ones((1, len(courses)), np.complex64)
        stride = max(len(courses) // 1024, 1)
        waves = phasors(self.typical, courses[::stride], self.phases).T
        scale = 1 / np.maximum(np.abs(waves).max(axis=1, keepdims=True), 1e-30)
        chosen, weights = skeleton(waves * scale, max(error, 5e-7) * np.sqrt(waves.size))
        if stride > 1:
            inverse = np.linalg.pinv((waves * scale)[:, chosen].astype(complex), 1e-9) * scale.T
            weights = np.hstack(
                [inverse @ phasors(self.typical, courses[part], self.phases).T for part in spans(len(courses), 4096)]
            )
        return courses[::stride][chosen], weights.astype(np.complex64)

    def rank(self, courses: np.ndarray) -> float:
        """About how many terms `expansion` needs."""
        cycles = np.ptp(courses, axis=-2).reshape(-1, len(self.ranges)).max(axis=0) * self.ranges
        return min(
            float(np.prod(1 + cycles[:3]) * (1 + cycles[3:].sum()) + 3 * np.sqrt(cycles.sum())),
            courses.shape[-2],
        )


@dataclass(frozen=True, eq=False)
class Job:
    """Rows to encode. Row i is the image `mix[i] @ images` under `courses[path[i]]` (sample, feature).

    `lines` holds the sample at which each line begins, and then their total.
    """

    images: np.ndarray
    courses: np.ndarray
    path: np.ndarray
    mix: np.ndarray
    lines: np.ndarray


Route = Callable[[Points, Job, float], np.ndarray]


def encode(points: Points, job: Job, error: float, route: Route | None = None) -> np.ndarray:
    """(row, coil, sample), with a relative error of about `error`. By default it takes the cheapest route."""
    if route is None:
        costs = _costs(points, job)
        route = min(costs, key=costs.__getitem__)
    signal = route(points, job, error)
    common = phasors(points.origin[:, None], job.courses.reshape(-1, len(points.origin)), points.phases)
    signal *= common.reshape(len(job.courses), 1, -1)[job.path]
    return signal


def _readout_axis(points: Points, job: Job) -> int:
    travel = np.abs(np.diff(job.courses[:16, :, :3], axis=1)).sum(axis=(0, 1))
    return int(np.argmax(travel * points.ranges[:3]))


def _moving_axes(points: Points, job: Job) -> np.ndarray:
    k = job.courses[..., :3].reshape(-1, 3)
    return np.flatnonzero(np.ptp(k[:: max(len(k) // 5000, 1)], axis=0) * points.ranges[:3] > 1e-3)


def _shapes(points: Points, courses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct `courses` (item, sample, feature), to within what the points can tell apart."""
    felt = points.ranges > 0
    stride = max(courses.shape[1] // 16, 1)
    return distinct(fingerprints(courses[:, ::stride, felt] * points.ranges[felt], 2e-6))


def _costs(points: Points, job: Job) -> dict[Route, float]:
    """About the time in ns that each route takes."""
    count, coils, (paths, samples, _) = len(points), points.coils.shape[1], job.courses.shape
    rows, lines, product = len(job.path), len(job.lines) - 1, 0.1 * coils + 0.15
    costs: dict[Route, float] = {
        direct: count * (samples * (paths * 1.5 + rows * product) + rows * coils) + paths * 4e4
    }

    axis, longest = _readout_axis(points, job), np.argmax(np.diff(job.lines))
    line = job.courses[:: max(paths // 32, 1), job.lines[longest] : job.lines[longest + 1]]
    line = line - line[:, :1]
    kinds = len(_shapes(points, line)[0]) * (paths / len(line) if len(_shapes(points, line)[0]) > len(line) / 2 else 1)
    kinds = kinds * (min(lines, 4) if np.ptp(np.diff(job.lines)) < 2 else lines)
    line[..., axis] = 0
    rank, width = points.rank(line), points.shape[axis]
    each = count * (2 + rank * product) + width * rank * product * samples / lines
    costs[by_lines] = rows * lines * each + kinds * (count * (rank * coils + 20) + width * 4e4 + 5e5)

    axes = _moving_axes(points, job)
    if len(axes):
        rest = job.courses[:: max(paths // 32, 1)].copy()
        rest[..., axes] = 0
        kinds = len(_shapes(points, rest)[0])
        kinds = paths if kinds > len(rest) / 2 else kinds
        images = min(len(job.images), rows / kinds)
        grid = np.prod(1.25 * points.shape[axes] + 8)
        each = 2.5 * count + 8 * grid + paths / kinds * samples * (8 + 0.35 * 7 ** len(axes))
        costs[by_nufft] = kinds * (points.rank(rest) * images * coils * each + 3e6 + 5e3 * min(samples, 1024))
    return costs


def direct(points: Points, job: Job, error: float = 0.0) -> np.ndarray:
    """The plain sum, which has no error to allow."""
    coils, samples = points.coils.shape[1], job.courses.shape[1]
    out = np.zeros((len(job.path), coils, samples), np.complex64)
    parts = [
        (part, np.ascontiguousarray(points.features[:, part]), points.coils[points.voxel[part]])
        for part in spans(len(points), 2048)
    ]

    def fill(task: tuple[np.ndarray, slice]) -> None:
        rows, own = task
        for part, features, maps in parts:
            sources = ((job.mix[rows] @ job.images[:, part])[:, None] * maps.T).reshape(len(rows) * coils, -1)
            waves = phasors(features, job.courses[job.path[rows[0]], own], points.phases)
            out[rows, :, own] += (sources @ waves.T).reshape(len(rows), coils, -1)

    thread_map(fill, [(rows, own) for rows in groups(job.path) for own in spans(samples, 256)])
    return out


def by_lines(points: Points, job: Job, error: float) -> np.ndarray:
    coils, axis = points.coils.shape[1], _readout_axis(points, job)
    out = np.empty((len(job.path), coils, job.courses.shape[1]), np.complex64)
    images = np.ascontiguousarray(job.images)
    columns = [
        (own, np.take(points.features, own, axis=1), np.take(images, own, axis=1)) for own in points.columns(axis)
    ]
    places = np.array([[features[axis, 0] for _, features, _ in columns]])
    lengths = np.diff(job.lines)
    for numbers in groups(lengths):
        samples = job.lines[numbers, None] + np.arange(lengths[numbers[0]])
        courses = job.courses[:, samples].reshape(-1, *samples.shape[1:], job.courses.shape[2])
        middle = courses[:, samples.shape[1] // 2].copy()
        courses -= middle[:, None]
        first, shape = _shapes(points, courses)
        # Each task is one line of one row.
        line_of = (job.path[:, None] * len(numbers) + np.arange(len(numbers))).ravel()
        for number, tasks in zip(first, groups(shape[line_of]), strict=True):
            transform = phasors(places, courses[number, :, axis, None], 1).T
            rest = courses[number].copy()
            rest[:, axis] = 0
            knots, weights = points.expansion(rest, error)
            transform = (transform[:, None] * weights).reshape(-1, samples.shape[1])
            for part in spans(len(tasks), _WORK_BYTES // (8 * len(columns) * len(knots) * coils)):
                row, line = np.divmod(tasks[part], len(numbers))
                sums = _column_sums(points, columns, knots, middle, line_of[tasks[part]], job.mix, row)
                sums = sums.reshape(len(row) * coils, -1)
                halves = np.array_split(sums, min(free_threads(), len(sums)))
                pieces = thread_map(methodcaller("dot", transform), halves)
                out[row[:, None], :, samples[line]] = np.vstack(pieces).reshape(len(row), coils, -1).swapaxes(1, 2)
    return out


def _column_sums(
    points: Points,
    columns: list,
    knots: np.ndarray,
    middle: np.ndarray,
    line: np.ndarray,
    mix: np.ndarray,
    row: np.ndarray,
) -> np.ndarray:
    """(task, coil, column, knot): the sum over each column at the middle of a line, for each knot."""
    lines, line = np.unique(line, return_inverse=True)
    rows, row = np.unique(row, return_inverse=True)
    middle, mix, coils = middle[lines], mix[rows], points.coils.shape[1]
    sums = np.empty((len(row), coils, len(columns), len(knots)), np.complex64)

    def fill(part: slice) -> None:
        for number in range(part.start, part.stop):
            own, features, images = columns[number]
            total = np.zeros((len(row), len(knots) * coils), np.complex64)
            for some in spans(len(own), max(2**17 // len(row), 256)):
                left = _products(phasors(features[:, some], middle, points.phases), line, mix @ images[:, some], row)
                right = _outer(phasors(features[:, some], knots, points.phases), points.coils, points.voxel[own[some]])
                total += left @ right
            sums[:, :, number] = total.reshape(len(row), len(knots), coils).swapaxes(1, 2)

    thread_map(fill, spans(len(columns), -(-len(columns) // (4 * free_threads()))))
    return sums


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
    """(point, knot and coil)."""
    count = coils.shape[1]
    out = np.empty((len(voxel), len(waves) * count), np.complex64)
    for point in range(len(voxel)):
        maps = coils[voxel[point]]
        for knot in range(len(waves)):
            wave, target = waves[knot, point], out[point, knot * count :]
            for coil in range(count):
                target[coil] = wave * maps[coil]
    return out


def by_nufft(points: Points, job: Job, error: float) -> np.ndarray:
    axes = _moving_axes(points, job)
    rest = job.courses.copy()
    rest[..., axes] = 0
    first, kind = _shapes(points, rest)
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
    knots, weights = points.expansion(rest - rest[samples // 2], error)
    # In single precision the points themselves are rounded, by more the larger the grid.
    real, precision = (np.float32, "complex64") if error > 1e-6 * max(*shape, 64) else (np.float64, "complex128")
    cycles = job.courses[..., axes].reshape(-1, len(axes)) * points.size[axes]
    angles = [np.ascontiguousarray(2 * np.pi * (c - np.rint(c)), real) for c in cycles.T]
    upsampling = 1.25 if len(cycles) < cells and (error > 1e-3 or real is np.float64) else 2.0

    def share(tasks: np.ndarray) -> np.ndarray:
        with FFT_PLANNING:
            plan = finufft.Plan(
                2,
                shape,
                coils,
                max(error / 2, 1e-7),
                -1,
                precision,
                nthreads=1,
                upsampfac=upsampling,
                showwarn=0,
            )
            plan.setpts(*angles)
        total = np.zeros((len(job.path), coils, samples), np.complex64)
        for knot in np.unique(tasks[:, 0]):
            wave = phasors(points.features, (knots[knot] + rest[samples // 2])[None], points.phases)[0]
            for image in tasks[tasks[:, 0] == knot, 1]:
                grid = _gridded(job.images[image] * wave, points.coils, points.voxel, cell, cells)
                values = plan.execute(grid.reshape(coils, *shape).astype(precision, copy=False)).astype(
                    np.complex64, copy=False
                )
                _accumulate(
                    total,
                    values.reshape(coils, -1, samples),
                    job.path,
                    job.mix[:, image].copy(),
                    weights[knot],
                )
        with FFT_PLANNING:
            del plan
        return total

    tasks = np.indices((len(knots), len(job.images))).reshape(2, -1).T
    return np.sum(thread_map(share, np.array_split(tasks, min(free_threads(), len(tasks)))), axis=0)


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
    for row in range(len(total)):
        for coil in range(total.shape[1]):
            amount, source, target = amounts[row], values[coil, path[row]], total[row, coil]
            for sample in range(len(weights)):
                target[sample] += amount * weights[sample] * source[sample]
