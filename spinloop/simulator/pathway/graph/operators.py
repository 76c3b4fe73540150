"""What a pulse and the gap before it do to one node of the graph, for a block of isochromats at once."""

import math

import numpy as np
from numba import njit
from numba.extending import register_jitable

from spinloop.kernels import INNER, PART
from spinloop.simulator.numerics import phasor_row, single_decay, stir, turn
from spinloop.simulator.pathway.graph.structure import UNITS, Program
from spinloop.simulator.pulses import DIFFUSION, FIELDS, R1, R2
from spinloop.simulator.vectors import WIDTH, load, single, spread, spread_double, store

W = 32
"""Isochromats in a block."""

BUCKETS = 64
"""The length of a projection: a random projection of all signals, whose distances estimate theirs."""


# A complex row is a pair of real ones, W apart.
@register_jitable(**INNER)
def pair(rows: np.ndarray, i: int) -> tuple:
    return load(rows, i), load(rows, W + i)


@register_jitable(**INNER)
def put(rows: np.ndarray, i: int, value: tuple) -> None:
    store(rows, i, value[0])
    store(rows, W + i, value[1])


@register_jitable(**INNER)
def plus(a: tuple, b: tuple) -> tuple:
    return a[0] + b[0], a[1] + b[1]


@register_jitable(**INNER)
def times(a: tuple, b: tuple) -> tuple:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@register_jitable(**INNER)
def conj_times(a: tuple, b: tuple) -> tuple:
    """conj(a) · b."""
    return a[0] * b[0] + a[1] * b[1], a[0] * b[1] - a[1] * b[0]


@njit(**PART)
def prepare(timing: tuple, p: int, isochromats: np.ndarray, s: np.ndarray, m: np.ndarray, pending: bool) -> None:
    """The twelve rows `m` of pulse p for a block, from its solution `s`, with its phase and the gap before it.

    `timing` is the program's phases, gaps and drifts. If `m` is `pending`, the states have not had what it does to F
    and to Z alone, so that goes into the new rows too.
    """
    phases, gaps, drifts = timing
    gap, offset = np.float32(gaps[p - 1] if p else 0.0), phases[p] / (2 * np.pi)
    real, imag = turn(offset)
    ur, ui, half = spread(real), spread(imag), spread(0.5)
    for i in range(0, W, WIDTH):
        cycles = spread_double(-offset)
        for row in range(drifts.shape[1] if p else 0):
            cycles = cycles + drifts[p - 1, row] * load(isochromats, (row if row < 3 else FIELDS + row - 3) * W + i)
        er, ei = phasor_row(cycles, single(load(isochromats, R2 * W + i)) * gap)
        e1 = single_decay(single(load(isochromats, R1 * W + i)) * gap)
        grown = 1 - e1
        if pending:
            q, h = pair(m, 10 * W + i)
            (er, ei), e1, grown = times((er, ei), pair(m, i)), e1 * q, grown + e1 * h
        put(m, i, times(times(pair(s, i), (er, ei)), (ur, ui)))
        put(m, 2 * W + i, times(conj_times((er, ei), pair(s, 2 * W + i)), (ur, ui)))
        (cr, ci), (gr, gi), (q, h) = pair(s, 4 * W + i), pair(s, 6 * W + i), pair(s, 10 * W + i)
        put(m, 4 * W + i, times((cr * e1, ci * e1), (ur, ui)))
        put(m, 6 * W + i, times((gr + cr * grown, gi + ci * grown), (ur, ui)))
        put(m, 8 * W + i, times(pair(s, 8 * W + i), (er * half, ei * half)))
        put(m, 10 * W + i, (q * e1, h + q * grown))


@register_jitable(**INNER)
def relaxation(gap: float, isochromats: np.ndarray, out: np.ndarray) -> None:
    """What a `gap` leaves of Mz."""
    for i in range(0, W, WIDTH):
        store(out, i, single_decay(single(load(isochromats, R1 * W + i)) * gap))


@register_jitable(**INNER)
def prepare_mz(relaxed: np.ndarray, s: np.ndarray, m: np.ndarray, pending: bool) -> None:
    """The last two rows of `prepare` alone, for a pulse that nothing but Mz passes, after the gap's `relaxation`."""
    for i in range(0, W, WIDTH):
        e1, (q, h) = load(relaxed, i), pair(s, 10 * W + i)
        grown = spread(1) - e1
        if pending:
            e1, grown = e1 * load(m, 10 * W + i), grown + e1 * load(m, 11 * W + i)
        put(m, 10 * W + i, (q * e1, h + q * grown))


@njit(**PART)
def mix(m: np.ndarray, v: np.ndarray, out: np.ndarray, origin: bool) -> None:
    """The pulse's effect on one node, whose six rows are the real and imaginary part of each state."""
    zero = spread(0)
    for i in range(0, W, WIDTH):
        f, back, z = pair(v, i), pair(v, 2 * W + i), pair(v, 4 * W + i)
        if origin:
            back, z = (f[0], zero - f[1]), (z[0], zero)
        a, b, c, p, (q, h) = pair(m, i), pair(m, 2 * W + i), pair(m, 4 * W + i), pair(m, 8 * W + i), pair(m, 10 * W + i)
        forward = plus(plus(times(a, f), times(b, back)), times(c, z))
        backward = plus(plus(conj_times(b, f), conj_times(a, back)), conj_times(c, z))
        stored = plus(plus(times(p, f), conj_times(p, back)), (q * z[0], q * z[1]))
        if origin:
            forward, backward, stored = plus(forward, pair(m, 6 * W + i)), (zero, zero), (stored[0] + h, stored[1])
        put(out, i, forward)
        put(out, 2 * W + i, backward)
        put(out, 4 * W + i, stored)


@njit(**PART)
def diffuse(program: Program, p: int, key: np.ndarray, state: int, isochromats: np.ndarray, v: np.ndarray) -> None:
    """Damp the two rows `v` of one state over the interval after pulse p."""
    weight = program.spread[p, 3] if state < 2 else 0.0
    for axis in range(3):
        k = key[1 + axis] * UNITS[1]
        weight += k * k * program.shift[p, 0] * UNITS[0]
        if state < 2:
            weight += (2 - 4 * state) * k * program.spread[p, axis]
    for i in range(0, W, WIDTH):
        kept = single_decay(single(4 * np.pi**2 * weight * load(isochromats, DIFFUSION * W + i)))
        real, imag = pair(v, i)
        put(v, i, (real * kept, imag * kept))


@register_jitable(**INNER)
def add(into: np.ndarray, values: np.ndarray, real: float, imag: float) -> None:
    for i in range(0, W, WIDTH):
        put(into, i, plus(pair(into, i), (spread(real) * load(values, i), spread(imag) * load(values, W + i))))


@njit(**PART)
def add_to_projection(
    projection: np.ndarray, p: int, key: np.ndarray, state: int, seen: float, values: np.ndarray
) -> None:
    code = stir(stir(stir(stir(stir(np.uint64(state + 1), p), key[0]), key[1]), key[2]), key[3])
    size = math.sqrt(seen) * (1.0 if code & np.uint64(BUCKETS) else -1.0)
    add(projection[np.int64(code & np.uint64(BUCKETS - 1)) * 2 * W :], values, size, size)


@njit(**PART)
def mean_power(values: np.ndarray, share: np.ndarray) -> np.float32:
    total = np.float32(0)
    for i in range(W):
        total += share[i] * (values[i] * values[i] + values[W + i] * values[W + i])
    return total


@njit(**PART)
def clear(values: np.ndarray) -> None:
    for i in range(0, 6 * W, WIDTH):
        store(values, i, spread(0))


@njit(**PART)
def relax_fully(values: np.ndarray) -> None:
    for i in range(6 * W):
        values[i] = 4 * W <= i < 5 * W


def workspace(*shape: int) -> tuple:
    """Two sets of amplitudes for this `shape` of nodes, a pulse's rows and two more of zeros, and one node."""
    singles = (*shape, 6 * W), (*shape, 6 * W), 14 * W, 6 * W
    return tuple(np.zeros(size, np.float32) for size in singles)
