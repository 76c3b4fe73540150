"""Encodes a train of parallel lines, such as EPI's, with only as much work for each row as its error needs.

Within a line the exponential is exp(-i 2π κ x) for the column at x, times a few time segments. Within a patch the
coils are a few virtual ones. A row's signal is then a sum over (patch, segment, virtual coil), most of which is faint
and left out. What is kept is one matrix product with the lines' phases for each column of a patch.
"""

import numpy as np
from numba import njit
from numpy.lib.stride_tricks import sliding_window_view

from spinloop.kernels import FAST
from spinloop.parallel import free_threads, spans, thread_map
from spinloop.simulator.numerics import distinct, fingerprints, groups, phasors
from spinloop.simulator.pathway.encoding.columns import sum_columns
from spinloop.simulator.pathway.encoding.patches import patches_of
from spinloop.simulator.pathway.encoding.points import Job, Points, by_strength, interpolation, same_within

FEWEST_LINES = 8

_WORK_BYTES = 2**27
_GRADES, _GRADE_RATIO = 4, 2.5  # A patch's points are taken in so many groups, by the work that they need.
_CHAIN = 12  # Lines whose phase follows from the one before. Rounding grows by 1e-6 with each.
_SAME_STEP = 1e-6  # Cycles across the object.
_LEVELS, _LEVELS_PER_DECADE = 400, 16  # Of the histogram in which the faintest terms are found.


def direction_of(courses: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """The unit vector along which the longest line of `courses` (sample, feature) runs, as seen in its middle."""
    number = np.argmax(np.diff(lines))
    quarter = (lines[number + 1] - lines[number]) // 4
    chord = courses[lines[number + 1] - 1 - quarter, :3] - courses[lines[number] + quarter, :3]
    chord = np.where(np.abs(chord) > 1e-9 * np.abs(chord).max(), chord, 0) if chord.any() else np.eye(3)[0]
    return chord / np.linalg.norm(chord) * np.sign(chord[np.argmax(np.abs(chord))])


def by_trains(points: Points, job: Job, error: float | np.ndarray) -> np.ndarray:
    coils, errors = points.coils.shape[1], np.broadcast_to(error, len(job.path))
    out, lengths = np.empty((len(job.path), coils, job.courses.shape[1]), np.complex64), np.diff(job.lines)
    plain = job.mix.shape == (len(job.images),) * 2 and np.array_equal(job.mix, np.eye(len(job.images)))
    for rows in groups(job.path):
        seen, courses = points.for_shot(job.courses[job.path[rows[0]]])
        direction = direction_of(courses, job.lines)
        for numbers in groups(lengths):
            samples = job.lines[numbers, None] + np.arange(lengths[numbers[0]])
            train = _Train(seen, direction, courses[samples], float(errors[rows].min()))
            each = 8 * max(len(points) * (not plain), 2 * len(train.patches.places) * len(samples) * coils)
            for part in spans(len(rows), _WORK_BYTES // each):
                own = rows[part]
                images, numbers = (job.images, own) if plain else (job.mix[own] @ job.images, np.arange(len(own)))
                train.encode(images, numbers, errors[own], [out[row] for row in own], samples[train.lines, 0])
    return out


class _Train:
    """Lines of equal length, with `courses` (line, sample, feature). They are taken in the order `lines`."""

    def __init__(self, points: Points, direction: np.ndarray, courses: np.ndarray, error: float) -> None:
        self.points, self.patches = points, (patches := patches_of(points, direction))
        middle = courses[:, courses.shape[1] // 2]
        within = courses - middle[:, None]
        first, shape = points.shapes(within, same_within(error))
        self.lines = np.argsort(shape, kind="stable")
        self._borders = np.searchsorted(shape[self.lines], np.arange(len(first) + 1))
        # The column's place comes first among the features. Its part of the phase is left to the last step.
        along = within[first, :, :3] @ direction
        rest = np.concatenate([-along[..., None], within[first]], axis=2).reshape(along.size, -1)
        typical = self._features(points.typical)
        chosen, weights = interpolation(lambda own: self._waves(typical, own).T, rest, error / 2)
        self._mix, segments, _ = by_strength(self._waves(typical, rest[chosen]).T, weights)
        maps = self._mix @ self._waves(self._features(patches.sample.ravel()), rest[chosen])
        self._strengths = np.mean(np.abs(maps.reshape(len(maps), *patches.sample.shape)) ** 2, axis=2, dtype=float).T
        transform = phasors(patches.places[None], along.reshape(-1, 1), 1).T
        self._transform = (segments[:, None] * transform).reshape(-1, *along.shape).swapaxes(0, 1)
        # A line's phase is that of the line before times one of a few steps.
        steps = np.diff(middle, axis=0)
        kinds, kind = distinct(fingerprints(steps * points.ranges, _SAME_STEP))
        anew = np.arange(0, len(middle), _CHAIN if len(kinds) < len(middle) / 2 else 1)
        steps = steps[kinds] if len(anew) < len(middle) else steps[:0]
        self._courses = np.vstack([rest[chosen], np.pad(np.vstack([middle[anew], steps]), ((0, 0), (1, 0)))])
        source = np.append(0, len(chosen) + len(anew) + kind)
        source[anew] = len(chosen) + np.arange(len(anew))
        place = np.argsort(self.lines)
        self._recipe = np.column_stack([place, source, np.roll(place, 1)])
        self._recipe[anew, 2] = -1
        damping = middle[np.linspace(0, len(middle) - 1, 3).astype(int)][:, points.phases :].mean(axis=0)
        self._left = np.exp(-2 * damping @ points.features[points.phases :], dtype=np.float32)

    def _features(self, some: np.ndarray) -> np.ndarray:
        return np.vstack([self.patches.places[self.patches.column[some]], self.points.features[:, some]])

    def _waves(self, features: np.ndarray, courses: np.ndarray) -> np.ndarray:
        return phasors(features, courses, self.points.phases + 1)

    def encode(
        self, images: np.ndarray, rows: np.ndarray, errors: np.ndarray, outs: list[np.ndarray], begins: np.ndarray
    ) -> None:
        """Fill `outs` (coil, sample) for these `rows` of `images`, each with its relative error.

        Each of the `lines` begins at its entry of `begins`.
        """
        points, patches, images = self.points, self.patches, np.ascontiguousarray(images)
        label = patches.patch * _GRADES + _grades(images, rows, self._left, errors)
        counts = np.maximum(np.bincount(label, minlength=_GRADES * len(patches.powers)), 1)
        strengths, powers = (np.repeat(own, _GRADES, axis=0) for own in (self._strengths, patches.powers))
        gains, peaks = strengths.sum(axis=1) * powers.sum(axis=1), strengths.max() * powers[:, 0] / counts
        tables = self._left, label, counts, strengths, powers, gains, peaks
        shares = spans(len(rows), -(-len(rows) // free_threads()))
        kept = np.concatenate(thread_map(lambda own: _kept(images, rows[own], *tables, errors[own]), shares), axis=1)
        kept[..., 0] = kept.max(axis=2)  # The first segment is the strongest in all but a few patches.
        order, columns, starts = patches.runs(label)
        segments = np.maximum((kept.any(axis=0) * np.arange(1, kept.shape[2] + 1)).max(axis=1), 1)
        first, coils = np.append(0, np.cumsum(segments)), points.coils.shape[1]
        sums = np.empty((first[-1], len(patches.places), len(self.lines), coils), np.complex64)
        layout = order, patches.places, columns, starts, label[order[starts[:-1]]], patches.virtual
        inputs = points.features, points.phases, points.coils, points.voxel, images, rows

        def fill(part: slice) -> None:
            sum_columns(
                layout, inputs, (self._courses, self._mix, self._recipe), kept, first, part.start, part.stop, sums
            )

        def transform_row(row: int) -> None:
            own = sums[first[row] : first[row + 1]].reshape(-1, len(self.lines) * coils)
            out = np.empty((len(self.lines) * coils, self._transform.shape[2]), np.complex64)
            for shape, transform in enumerate(self._transform):
                lines = slice(*self._borders[shape : shape + 2] * coils)
                np.matmul(own[:, lines].T, transform[: len(own)], out=out[lines])
            windows = sliding_window_view(outs[row], out.shape[1], axis=1, writeable=True)
            windows[:, begins] = out.reshape(len(self.lines), coils, -1).swapaxes(0, 1)

        count = len(patches.places)
        thread_map(fill, spans(count, count if free_threads() == 1 else -(-count // (4 * free_threads()))))
        thread_map(transform_row, range(len(rows)))


@njit(**FAST)
def _grades(images: np.ndarray, rows: np.ndarray, left: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """0 for the points that need most terms, and more for those in the tails of a slice, or with few rows."""
    work, power = np.zeros(len(left), np.float32), np.empty(len(left), np.float32)
    bits = power.view(np.int32)
    for number, row in enumerate(rows):
        values, total = images[row], 0.0
        for i in range(len(left)):
            power[i] = (values[i].real ** 2 + values[i].imag ** 2) * left[i]
        for i in range(len(left)):
            total += power[i]
        # The bits of a float are about its logarithm.
        floor = np.float32(max(errors[number] ** 2 * total / len(left), 1e-37)).view(np.int32)
        for i in range(len(left)):
            work[i] += np.float32(max(bits[i] - floor, 0) * 2.0**-23) ** 2
    squares, grades = 0.0, np.zeros(len(left), np.int32)
    for i in range(len(left)):
        squares += work[i] ** 2
    level = 2 * np.sqrt(squares / len(left))
    for _ in range(_GRADES - 1):
        level /= _GRADE_RATIO
        for i in range(len(left)):
            grades[i] += work[i] < level
    return grades


@njit(**FAST)
def _kept(
    images: np.ndarray,
    rows: np.ndarray,
    left: np.ndarray,
    patch_of: np.ndarray,
    counts: np.ndarray,
    segments: np.ndarray,
    powers: np.ndarray,
    gains: np.ndarray,
    peaks: np.ndarray,
    errors: np.ndarray,
) -> np.ndarray:
    """(patch, row, segment): how many virtual coils to keep. The terms with the least energy for their work go.

    For each patch, `gains` is the sum over its terms, and `peaks` bounds the largest term for each point.
    """
    kept = np.zeros((len(counts), len(rows), segments.shape[1]), np.int32)
    for number, row in enumerate(rows):
        energy, run, total = np.zeros(len(counts)), 0, 0.0
        for point, value in enumerate(images[row]):
            if patch_of[point] != run:
                energy[run], run, total = energy[run] + total, patch_of[point], 0.0
            total += (np.float64(value.real) ** 2 + np.float64(value.imag) ** 2) * left[point]
        energy[run] += total
        whole, top, histogram = 0.0, 0.0, np.zeros(_LEVELS)
        for patch in range(len(counts)):
            whole += energy[patch] * gains[patch]
            top = max(top, energy[patch] * peaks[patch])
        if whole <= 0:
            continue
        bottom = top * 10 ** ((1 - _LEVELS) / _LEVELS_PER_DECADE)
        for patch in range(len(counts)):
            for strength in segments[patch]:
                for power in powers[patch]:
                    own = energy[patch] * strength * power
                    if own / counts[patch] <= bottom:
                        break
                    histogram[int(_LEVELS_PER_DECADE * np.log10(top * counts[patch] / own) + 1e-9)] += own
        level, allowed = _LEVELS, 0.75 * errors[number] ** 2 * whole
        while level and histogram[level - 1] < allowed:
            level -= 1
            allowed -= histogram[level]
        floor = top * 10 ** (-level / _LEVELS_PER_DECADE)
        for patch in range(len(counts)):
            for segment, strength in enumerate(segments[patch]):
                for power in powers[patch]:
                    kept[patch, number, segment] += energy[patch] * strength * power > floor * counts[patch]
    return kept
