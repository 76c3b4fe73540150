"""The inner sum of a train: over the points of each column, for every line, time segment and coil.

The points of a run are gathered into rows, and a complex row is a real one followed by an imaginary one. The sum over
them is then one real matrix product.
"""

import numpy as np
from numba import njit
from numba.extending import register_jitable

from spinloop.kernels import BARE, FAST, INNER
from spinloop.simulator.numerics import phasor_row
from spinloop.simulator.pathway.graph.operators import conj_times, plus, times
from spinloop.simulator.vectors import WIDTH, load, spread, spread_double, store


@register_jitable(**INNER)
def _get(rows: np.ndarray, row: int, size: int, i: int) -> tuple:
    return load(rows, 2 * row * size + i), load(rows, (2 * row + 1) * size + i)


@register_jitable(**INNER)
def _set(rows: np.ndarray, row: int, size: int, i: int, value: tuple) -> None:
    store(rows, 2 * row * size + i, value[0])
    store(rows, (2 * row + 1) * size + i, value[1])


@register_jitable(**INNER)
def _throughout(number: complex) -> tuple:
    return spread(number.real), spread(number.imag)


@njit(**FAST)
def _aligned(count: int) -> np.ndarray:
    """Zeros that begin with a line of the cache, so that no row is split between two."""
    room = np.zeros(count + WIDTH, np.float32)
    return room[(-np.int64(room.ctypes.data) % (4 * WIDTH)) // 4 :][:count]


@njit(**BARE)
def _gather(inputs: tuple, own: np.ndarray, place: float, kept: np.ndarray, size: int, gathered: tuple) -> None:
    """Rows of `size` for the points `own`: the features, the column's `place` first; the coils; the images."""
    features, phases, coils, voxel, images, rows = inputs
    turning, damping, maps, values = gathered
    count, u = len(own), np.uint64
    for i in range(size):
        turning[i] = place
    for feature in range(phases):
        source, target = features[feature], turning[(feature + 1) * size :]
        for i in range(count):
            target[i] = source[u(own[i])]
    for feature in range(phases, len(features)):
        source, rates = features[feature], damping[(feature - phases) * size :]
        for i in range(size):
            rates[i] = source[u(own[min(i, count - 1)])]
    for i in range(count):
        seen = coils[u(voxel[u(own[i])])]
        for coil in range(len(seen)):
            maps[u(2 * coil * size + i)], maps[u((2 * coil + 1) * size + i)] = seen[coil].real, seen[coil].imag
    for row in range(len(rows)):
        if kept[row, 0]:
            image, real, imag = images[rows[row]], values[2 * row * size :], values[(2 * row + 1) * size :]
            _set(values, row, size, size - WIDTH, (spread(0), spread(0)))
            for i in range(count):
                real[i], imag[i] = image[u(own[i])].real, image[u(own[i])].imag


@njit(**BARE)
def _waves(phase: tuple, phases: int, gathered: tuple, size: int, base: np.ndarray, waves: np.ndarray) -> None:
    """The exponential at each of the courses, and from those the phase of each line."""
    (courses, _, recipe), (turning, damping, _, _) = phase, gathered
    for number in range(len(courses)):
        course = courses[number]
        for i in range(0, size, WIDTH):
            cycles, nepers = spread_double(0), spread(0)
            for feature in range(phases + 1):
                cycles = cycles + course[feature] * load(turning, feature * size + i)
            for feature in range(len(course) - phases - 1):
                nepers = nepers + course[phases + 1 + feature] * load(damping, feature * size + i)
            _set(base, number, size, i, phasor_row(cycles, nepers))
    for step in range(len(recipe)):
        line, source, before = recipe[step, 0], recipe[step, 1], recipe[step, 2]
        for i in range(0, size, WIDTH):
            value = _get(base, source, size, i)
            _set(waves, line, size, i, value if before < 0 else times(value, _get(waves, before, size, i)))


@njit(**BARE)
def _mixed(mix: np.ndarray, rows: np.ndarray, size: int, out: np.ndarray, conjugate: bool) -> None:
    """`mix` or its `conjugate`, times the first of `rows`."""
    for number in range(len(mix)):
        for i in range(0, size, WIDTH):
            even = odd = spread(0), spread(0)
            for row in range(mix.shape[1]):
                amount, value = _throughout(mix[number, row]), _get(rows, row, size, i)
                even, odd = odd, plus(even, conj_times(amount, value) if conjugate else times(amount, value))
            _set(out, number, size, i, plus(even, odd))


@njit(**BARE)
def _terms(kept: np.ndarray, factors: tuple, size: int, out: np.ndarray) -> None:
    """Image times segment times virtual coil, for as many coils as are `kept` (row, segment)."""
    (values, segments, local), used = factors, 0
    for row in range(len(kept)):
        for segment in range(kept.shape[1]):
            for i in range(0, size if kept[row, segment] else 0, WIDTH):
                product = times(_get(values, row, size, i), _get(segments, segment, size, i))
                for coil in range(kept[row, segment]):
                    _set(out, used + coil, size, i, times(product, _get(local, coil, size, i)))
            used += kept[row, segment]


@njit(**BARE)
def _file(
    found: np.ndarray, kept: np.ndarray, first: np.ndarray, virtual: np.ndarray, free: np.ndarray, files: tuple
) -> None:
    """Put the sums that are `found` with the others of their row and segment, each beside its virtual coil."""
    (partial, back), used = files, 0
    for row in range(len(kept)):
        for segment in range(first[row + 1] - first[row]):
            for coil in range(kept[row, segment]):
                real, imag = found[2 * used], found[2 * used + 1]
                sums, seen = partial[free[first[row] + segment]], back[free[first[row] + segment]]
                for line in range(len(sums) // 2):
                    sums[2 * line] = real[2 * line] - imag[2 * line + 1]
                    sums[2 * line + 1] = real[2 * line + 1] + imag[2 * line]
                for i in range(len(seen)):
                    seen[i] = virtual[coil, i]
                used += 1
                free[first[row] + segment] += 1


@njit(**FAST)
def sum_columns(
    layout: tuple,
    inputs: tuple,
    phase: tuple,
    kept: np.ndarray,
    first: np.ndarray,
    start: int,
    stop: int,
    sums: np.ndarray,
) -> None:
    """sums (row and segment, column, line, coil), for the columns from `start` up to `stop`.

    `kept` (grade of a patch, row, segment) counts the virtual coils, and `first` is each row's place in the sums.
    """
    order, places, columns, starts, grade_of, virtual = layout
    features, phases, coils, _, _, rows = inputs
    courses, mix, recipe = phase
    pairs, lines, grades = first[-1], len(recipe), len(kept) // len(virtual)
    sizes, most = kept.reshape(len(kept), -1).sum(axis=1), 0
    for column in range(start, stop):
        most = max(most, sizes[grade_of[columns[column] : columns[column + 1]]].sum())
    partial, back = np.empty((most, lines), np.complex64), np.empty((most, coils.shape[1]), np.complex64)
    room = 2 * (np.max(starts[1:] - starts[:-1]) + WIDTH)
    maps, local = _aligned(room * coils.shape[1]), _aligned(room * coils.shape[1])
    values, base, segments = _aligned(room * len(rows)), _aligned(room * len(courses)), _aligned(room * len(mix))
    waves, terms, products = _aligned(room * lines), _aligned(room * sizes.max()), _aligned(4 * lines * sizes.max())
    gathered = np.zeros(room * (phases + 1)), _aligned(room * (len(features) - phases)), maps, values
    for column in range(start, stop):
        # The sums of one row and segment lie together, so that one product takes them back to the real coils.
        ends = np.zeros(pairs + 1, np.int64)
        for grade in grade_of[columns[column] : columns[column + 1]]:
            for row in range(len(rows)):
                for pair in range(first[row], first[row + 1]):
                    ends[pair + 1] += kept[grade, row, pair - first[row]]
        ends = np.cumsum(ends)
        free = ends.copy()
        for run in range(columns[column], columns[column + 1]):
            grade, own = grade_of[run], order[starts[run] : starts[run + 1]]
            if not sizes[grade]:
                continue
            size, counts, count = -(-len(own) // WIDTH) * WIDTH, kept[grade], 2 * sizes[grade]
            needed, strongest = 0, 0
            for row in range(len(rows)):
                for segment in range(counts.shape[1]):
                    needed = max(needed, segment + 1 if counts[row, segment] else 0)
                strongest = max(strongest, counts[row, 0])
            _gather(inputs, own, places[column], counts, size, gathered)
            _waves(phase, phases, gathered, size, base, waves)
            _mixed(virtual[grade // grades, :strongest], maps, size, local, True)
            _mixed(mix[:needed], base, size, segments, False)
            _terms(counts, (values, segments, local), size, terms)
            found = products[: 2 * count * lines].reshape(count, 2 * lines)
            np.dot(terms[: count * size].reshape(count, size), waves[: 2 * lines * size].reshape(-1, size).T, found)
            _file(found, counts, first, virtual[grade // grades], free, (partial.view(np.float32), back))
        for pair in range(pairs):
            if ends[pair] < ends[pair + 1]:
                np.dot(partial[ends[pair] : ends[pair + 1]].T, back[ends[pair] : ends[pair + 1]], sums[pair, column])
            else:
                sums[pair, column] = 0
