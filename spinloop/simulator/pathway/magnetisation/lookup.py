"""Reads a pulse's table for a block of isochromats: cubic in the offset from resonance, times their polynomials."""

import numpy as np
from numba import njit

from spinloop.kernels import BARE, FAST, PART
from spinloop.simulator.pathway.graph.operators import W, put
from spinloop.simulator.pathway.magnetisation.tables import MOST_POLYNOMIALS
from spinloop.simulator.pulses import OFF_RESONANCE, Z
from spinloop.simulator.vectors import WIDTH, load, single, spread, store, where_less

_MOST_CELLS = 16  # A block that needs more is read one isochromat at a time, which then takes fewer products.

ROOM = _MOST_CELLS * MOST_POLYNOMIALS * W
"""The floats that `look_up` works in."""

ALL_ROWS, UNMIXED_ROWS, MZ_ROWS = 0b111, 0b101, 0b100
"""The twelve rows come in three sets: A and B; C and E; P, Q and H. Each bit asks for one."""


@njit(inline="always", **BARE)
def find_cells(slope: np.ndarray, isochromats: np.ndarray, cells: np.ndarray) -> tuple:
    """Where a block lies in a table, and the lowest and highest cell of that."""
    for i in range(0, W, WIDTH):
        position = slope[0] * load(isochromats, i) + slope[1] * load(isochromats, W + i)
        position = position + slope[2] * load(isochromats, Z * W + i)
        store(cells, i, position + slope[3] * load(isochromats, OFF_RESONANCE * W + i) + slope[4])
    low = high = np.int32(cells[0])
    for i in range(W):
        low, high = min(low, np.int32(cells[i])), max(high, np.int32(cells[i]))
    return np.int64(low), np.int64(high)


@njit(**PART)
def _one_by_one(
    values: np.ndarray, polynomials: np.ndarray, count: int, cells: np.ndarray, work: np.ndarray, out: np.ndarray
) -> None:
    f, taps = np.float32, work[WIDTH * W :]
    for i in range(W):
        t = f(cells[i] - np.floor(cells[i]))
        low, high = (t + f(1)) * t, (t - f(1)) * (t - f(2))
        taps[i], taps[W + i] = high * t * f(-1 / 6), high * (t + f(1)) * f(0.5)
        taps[2 * W + i], taps[3 * W + i] = low * (t - f(2)) * f(-0.5), low * (t - f(1)) * f(1 / 6)
    for i in range(W):
        a, b, c, d = spread(taps[i]), spread(taps[W + i]), spread(taps[2 * W + i]), spread(taps[3 * W + i])
        total, step = spread(0), count * WIDTH
        for j in range(count):
            at = (np.int64(cells[i]) - 1) * step + j * WIDTH
            low_half = a * load(values, at) + b * load(values, at + step)
            high_half = c * load(values, at + 2 * step) + d * load(values, at + 3 * step)
            total = total + (low_half + high_half) * spread(polynomials[np.uint64(j * W + i)])
        store(work, i * WIDTH, total)
    for i in range(W):
        for row in range(12):
            out[row * W + i] = work[i * WIDTH + row]


@njit(inline="always", **BARE)
def look_up(
    values: np.ndarray,
    polynomials: np.ndarray,
    count: int,
    cells: np.ndarray,
    low: int,
    high: int,
    sets: int,
    work: np.ndarray,
    out: np.ndarray,
) -> None:
    """These `sets` of the twelve rows `out`, for a block at `cells` of the flat `values`, from `low` to `high`.

    Its isochromats have `count` rows of `polynomials`. Neighbours lie in a few cells, and are read all at once.
    """
    if high - low + 4 > _MOST_CELLS:
        _one_by_one(values, polynomials, count, cells, work, out)
        return
    for i in range(0, W, WIDTH):
        place = single(load(cells, i) - (low - 1))
        for cell in range(high - low + 4):
            far = min(abs(place - cell), 2)
            tap = (far - 1) * (far - 2) * where_less(far, spread(1), (far + 1) * 0.5, (3 - far) * (1 / 6))
            for j in range(count):
                store(work, (cell * count + j) * W + i, tap * load(polynomials, j * W + i))
    for first in range(0, 12, 4):
        if sets >> (first // 4) & 1:
            a = b = c = d = e = g = h = k = spread(0)
            at = np.uint64((low - 1) * count * WIDTH + first)
            for number in range((high - low + 4) * count):
                x, y = load(work, number * W), load(work, number * W + WIDTH)
                p, q = spread(values[at]), spread(values[at + np.uint64(1)])
                a, b, c, d = a + p * x, b + q * x, c + p * y, d + q * y
                p, q = spread(values[at + np.uint64(2)]), spread(values[at + np.uint64(3)])
                e, g, h, k = e + p * x, g + q * x, h + p * y, k + q * y
                at += np.uint64(WIDTH)
            put(out, first * W, (a, b))
            put(out, first * W + WIDTH, (c, d))
            put(out, (first + 2) * W, (e, g))
            put(out, (first + 2) * W + WIDTH, (h, k))


@njit(inline="always", **BARE)
def look_up_mz(values: np.ndarray, polynomials: np.ndarray, count: int, cell: int, out: np.ndarray) -> None:
    """As `look_up`, but only the two rows for Mz, and from one `cell` for all."""
    for i in range(0, W, WIDTH):
        kept = grown = spread(0)
        for j in range(count):
            at, factor = np.uint64((cell * count + j) * WIDTH + 10), load(polynomials, j * W + i)
            kept, grown = kept + spread(values[at]) * factor, grown + spread(values[at + np.uint64(1)]) * factor
        put(out, 10 * W + i, (kept, grown))


@njit(**FAST)
def fill(
    values: np.ndarray,
    polynomials: np.ndarray,
    slopes: np.ndarray,
    isochromats: np.ndarray,
    kinds: np.ndarray,
    solved: np.ndarray,
) -> bool:
    """Fill these `kinds` of `solved` (block, kind, row). False if an isochromat lies outside the table."""
    cells, work, flat = np.empty(W), np.empty(ROOM, np.float32), values.ravel()
    for block in range(len(isochromats)):
        for number, kind in enumerate(kinds):
            low, high = find_cells(slopes[number], isochromats[block], cells)
            if low < 1 or high >= len(values) - 2:
                return False
            look_up(flat, polynomials[block], values.shape[1], cells, low, high, ALL_ROWS, work, solved[block, kind])
    return True
