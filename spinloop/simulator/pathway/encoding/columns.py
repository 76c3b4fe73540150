"""The inner sum of a train: over the points of each column, for every line, time segment and coil.

The points of a run are gathered into rows, and a complex row is a real one followed by an imaginary one. The sum over
them is then one real matrix product.
"""

import numpy as np
from numba import njit
from numba.extending import register_jitable

from spinloop.kernels import FAST, INNER, PART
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


def _aligned(count: int) -> np.ndarray:
    """Zeros that begin with a line of the cache, so that no row is split between two."""
    room = np.zeros(count + WIDTH, np.float32)
    return room[(-room.ctypes.data % (4 * WIDTH)) // 4 :][:count]


@njit(**PART)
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


@njit(**PART)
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


@njit(**PART)
def _mixed(mix: np.ndarray, rows: np.ndarray, size: int, out: np.ndarray, conjugate: bool) -> None:
    """`mix` or its `conjugate`, times the first of `rows`."""
    for number in range(len(mix)):
        for i in range(0, size, WIDTH):
            even = odd = spread(0), spread(0)
            for row in range(mix.shape[1]):
                amount, value = _throughout(mix[number, row]), _get(rows, row, size, i)
                even, odd = odd, plus(even, conj_times(amount, value) if conjugate else times(amount, value))
            _set(out, number, size, i, plus(even, odd))


@njit(**PART)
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


@njit(**PART)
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
    _, _, columns, starts, grade_of, _ = layout
    features, phases, coils, _, _, rows = inputs
    courses, mix, recipe = phase
    lines, sizes = len(recipe), kept.sum(axis=(1, 2), dtype=np.int64)
    most = np.diff(np.append(0, np.cumsum(sizes[grade_of]))[columns[start : stop + 1]]).max()
    room = 2 * (int(np.diff(starts).max()) + WIDTH)
    damping, maps, values = (_aligned(room * count) for count in (len(features) - phases, coils.shape[1], len(rows)))
    gathered = np.zeros(room * (phases + 1)), damping, maps, values
    factors = (_aligned(room * count) for count in (coils.shape[1], len(courses), len(mix), lines, sizes.max()))
    partial, back = np.empty((most, lines), np.complex64), np.empty((most, coils.shape[1]), np.complex64)
    files = partial, partial.view(np.float32), back, *np.empty((2, first[-1] + 1), np.int64)
    scratch = gathered, (*factors, _aligned(4 * lines * sizes.max())), files
    _sum_columns(layout, inputs, phase, kept, sizes, first, start, stop, sums, scratch)


@njit(**FAST)
def _sum_columns(
    layout: tuple,
    inputs: tuple,
    phase: tuple,
    kept: np.ndarray,
    sizes: np.ndarray,
    first: np.ndarray,
    start: int,
    stop: int,
    sums: np.ndarray,
    scratch: tuple,
) -> None:
    order, places, columns, starts, grade_of, virtual = layout
    _, phases, _, _, _, rows = inputs
    _, mix, recipe = phase
    gathered, (local, base, segments, waves, terms, products), (partial, floats, back, ends, free) = scratch
    _, _, maps, values = gathered
    pairs, lines, grades = first[-1], len(recipe), len(kept) // len(virtual)
    for column in range(start, stop):
        # The sums of one row and segment lie together, so that one product takes them back to the real coils.
        ends[0] = 0
        for row in range(len(rows)):
            for pair in range(first[row], first[row + 1]):
                free[pair] = ends[pair + 1] = ends[pair]
                for run in range(columns[column], columns[column + 1]):
                    ends[pair + 1] += kept[grade_of[run], row, pair - first[row]]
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
            _mixed(virtual[grade // grades, :strongest], maps, size, local, np.bool_(True))
            _mixed(mix[:needed], base, size, segments, np.bool_(False))
            _terms(counts, (values, segments, local), size, terms)
            found = products[: 2 * count * lines].reshape(count, 2 * lines)
            np.dot(terms[: count * size].reshape(count, size), waves[: 2 * lines * size].reshape(-1, size).T, found)
            _file(found, counts, first, virtual[grade // grades], free, (floats, back))
        for pair in range(pairs):
            if ends[pair] < ends[pair + 1]:
                np.dot(partial[ends[pair] : ends[pair + 1]].T, back[ends[pair] : ends[pair + 1]], sums[pair, column])
            else:
                sums[pair, column] = 0
