"""From images to samples: Σ image · coil · exp(-Σ feature · course) over the points of a grid.

Several routes give the same sum, and the cheapest is taken. `direct` is the sum as written. `by_lines` sums
out the axes on which k stands still during a line, as a matrix product, and transforms the one that is left.
`by_trains` does so for the many lines of one shot, in less time. `by_nufft` transforms all axes on which k moves.
The last three expand what is left of the exponent (relaxation, off-resonance, blips) in its values at a few samples,
chosen so that the expansion meets the tolerance. `by_stack` shares the work between the partitions of a 3D scan, and
`by_partitions` hands it a readout of a whole volume. `by_rods` sums along the readout first, and needs no expansion.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from spinloop.parallel import spans, thread_map
from spinloop.simulator.numerics import groups, phasors
from spinloop.simulator.pathway import budget
from spinloop.simulator.pathway.encoding.lines import ALIKE, by_lines, readout_axis
from spinloop.simulator.pathway.encoding.points import Job, Points
from spinloop.simulator.pathway.encoding.rods import by_rods, lattice_of, rods_cost
from spinloop.simulator.pathway.encoding.spectra import by_nufft, moving_axes
from spinloop.simulator.pathway.encoding.stacks import by_partitions, by_stack, partitions, stack_axis
from spinloop.simulator.pathway.encoding.trains import FEWEST_LINES, by_trains, direction_of

_DIRECT_POINTS, _DIRECT_SAMPLES = 256, 512  # Whose exponentials stay in the cache.

Route = Callable[[Points, Job, Any], np.ndarray]


def is_train(lines: np.ndarray) -> bool:
    """Whether `lines` are many and about equal, so that faint rows cost little."""
    return len(lines) > FEWEST_LINES and len(np.unique(np.diff(lines))) <= 3


def encode(points: Points, job: Job, error: float | np.ndarray, route: Route | None = None) -> np.ndarray:
    """(row, coil, sample), with a relative error of about `error`, for all rows or for each.

    By default it takes the cheapest route.
    """
    errors = np.broadcast_to(error, len(job.path))
    travel = np.abs(np.diff(job.courses[:, : job.lines[1], :3], axis=1)).sum(axis=1)
    axis = np.argmax(travel, axis=1)
    if np.ptp(axis) and np.all(travel.max(axis=1) > 0.99 * travel.sum(axis=1)):
        # Views that read along different axes have nothing to share.
        out = np.empty((len(job.path), points.coils.shape[1], job.courses.shape[1]), np.complex64)
        for rows in groups(axis[job.path]):
            paths, path = np.unique(job.path[rows], return_inverse=True)
            out[rows] = encode(
                points, Job(job.images, job.courses[paths], path, job.mix[rows], job.lines), errors[rows], route
            )
        return out
    if route is None:
        costs = _costs(points, job, errors)
        route = min(costs, key=costs.__getitem__)
    signal = route(points, job, errors if route in (by_trains, by_stack, by_partitions) else float(errors.min()))
    signal *= points.at_origin(job.courses)[job.path, None]
    return signal


def cost(points: Points, job: Job, error: float) -> float:
    """About the time in ns that `encode` takes."""
    return min(_costs(points, job, np.full(len(job.path), error)).values())


def train_terms(errors: np.ndarray | float) -> np.ndarray:
    """About how many segments and virtual coils `by_trains` keeps of a row."""
    return 1.5 * (1 + np.log10(np.maximum(budget.COARSEST / np.asarray(errors), 1))) ** 2


def _costs(points: Points, job: Job, errors: np.ndarray) -> dict[Route, float]:
    """About the time in ns that each route takes."""
    count, coils, (paths, samples, _) = len(points), points.coils.shape[1], job.courses.shape
    rows, lines, product = len(job.path), len(job.lines) - 1, 0.1 * coils + 0.15
    costs: dict[Route, float] = {
        direct: count * (samples * (paths * 1.5 + rows * product) + rows * coils) + paths * 4e4
    }

    axis, longest = readout_axis(points, job), np.argmax(np.diff(job.lines))
    line = job.courses[:: max(paths // 32, 1), job.lines[longest] : job.lines[longest + 1]]
    line = line - line[:, :1]
    line[..., axis] = 0
    kinds = len(points.shapes(line, ALIKE)[0])
    kinds = kinds * (paths / len(line) if kinds > len(line) / 2 else 1)
    kinds = kinds * (min(lines, 3) if np.ptp(np.diff(job.lines)) < 2 else lines)
    rank, width = points.rank(line), points.shape[axis]
    each = count * (2 + rank * product) + width * rank * product * samples / lines
    costs[by_lines] = rows * lines * each + kinds * (count * (rank * coils + 20) + width * 4e4 + 5e5)
    segments = kinds * min(rank, width) * line.shape[1] * len(points.typical)  # Finding them.
    lattice = lattice_of(points, job)
    if not lattice and stack_axis(points, job) is not None:
        costs[by_stack] = costs[by_lines] * min(len(job.images) / rows + 0.05, 1) + segments
    costs[by_lines] += segments
    if stack := partitions(points, job):
        across = width * rank * product * (samples + lines * points.shape.max())
        costs[by_partitions] = rows * (2 * ((len(stack.lines) - 1) * each + across) + 500 * samples)

    if lattice:
        costs[by_rods] = rods_cost(points, job, lattice)

    direction = direction_of(job.courses[0], job.lines)
    if not stack and lines >= FEWEST_LINES and np.all(np.diff(job.lines) > 1):  # A volume's lines outgrow the cache.
        line = job.courses[0, : job.lines[4]] - np.repeat(job.courses[0, job.lines[:4]], np.diff(job.lines[:5]), axis=0)
        line[:, :3] -= np.outer(line[:, :3] @ direction, direction)
        rank = points.rank(line) + 3 * (np.abs(direction).max() < 1 - 1e-9)
        terms = np.minimum(train_terms(errors) * max(rank / 3, 1), rank * coils).sum()
        each = paths * len(np.unique(np.diff(job.lines)))
        costs[by_trains] = count * (each * (100 + lines) + terms * (2 + 0.15 * lines)) + each * 3e6
        costs[by_trains] += rows * width * rank * product * samples

    axes = moving_axes(points, job)
    if len(axes):
        rest = job.courses[:: max(paths // 32, 1)].copy()
        rest[..., axes] = 0
        kinds = len(points.shapes(rest)[0])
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
        for part in spans(len(points), _DIRECT_POINTS)
    ]

    def fill(task: tuple[np.ndarray, slice]) -> None:
        rows, own = task
        courses, total = job.courses[job.path[rows[0]], own], np.zeros((own.stop - own.start, len(rows) * coils), "F")
        for part, features, maps in parts:
            sources = ((job.mix[rows] @ job.images[:, part])[:, None] * maps.T).reshape(len(rows) * coils, -1)
            total += phasors(features, courses, points.phases) @ sources.T
        out[rows, :, own] = total.T.reshape(len(rows), coils, -1)

    thread_map(fill, [(rows, own) for rows in groups(job.path) for own in spans(samples, _DIRECT_SAMPLES)])
    return out
