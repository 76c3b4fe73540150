"""What a pulse and the gap before it do to one node of the graph, for a block of isochromats at once."""

import math

import numpy as np
from numba import njit

from spinloop.simulator.numerics import BARE, FAST, decay, single_phasor, stir, turn
from spinloop.simulator.pathway.graph.structure import UNITS, Program
from spinloop.simulator.pulses import DIFFUSION, FIELDS, R1, R2

W = 32
"""Isochromats in a block."""

BUCKETS = 64
"""The length of a projection: a random projection of all signals, whose distances estimate theirs."""


@njit(**BARE)
def prepare(program: Program, p: int, isochromats: np.ndarray, s: np.ndarray, m: np.ndarray, work: tuple) -> None:
    """The twelve rows `m` of pulse p for a block, from its solution `s`, with its phase and the gap before it."""
    cycles, left = work
    f, offset = np.float32, program.phase[p] / (2 * np.pi)
    gap = program.gap[p - 1] if p else 0.0
    for i in range(W):
        cycles[i] = -offset
    for row in range(program.drifts.shape[1] if p else 0):
        drift, values = program.drifts[p - 1, row], isochromats[(row if row < 3 else FIELDS + row - 3) * W :]
        if drift != 0:
            for i in range(W):
                cycles[i] += drift * values[i]
    for i in range(W):
        left[i] = math.pi * (cycles[i] - np.floor(cycles[i] + 0.5))
        left[W + i], left[2 * W + i] = isochromats[R2 * W + i] * gap, isochromats[R1 * W + i] * gap
    for i in range(W):
        left[i], left[W + i] = single_phasor(left[i], left[W + i])
        left[2 * W + i] = single_phasor(f(0), left[2 * W + i])[0]
    real, imag = turn(offset)
    ur, ui, one, half = f(real), f(imag), f(1), f(0.5)
    for i in range(W):
        er, ei, e1 = left[i], left[W + i], left[2 * W + i]
        ar, ai = s[i] * er - s[W + i] * ei, s[i] * ei + s[W + i] * er
        br, bi = s[2 * W + i] * er + s[3 * W + i] * ei, s[3 * W + i] * er - s[2 * W + i] * ei
        cr, ci = s[4 * W + i] * ur - s[5 * W + i] * ui, s[4 * W + i] * ui + s[5 * W + i] * ur
        m[i], m[W + i] = ar * ur - ai * ui, ar * ui + ai * ur
        m[2 * W + i], m[3 * W + i] = br * ur - bi * ui, br * ui + bi * ur
        m[4 * W + i], m[5 * W + i] = cr * e1, ci * e1
        m[6 * W + i] = s[6 * W + i] * ur - s[7 * W + i] * ui + cr * (one - e1)
        m[7 * W + i] = s[6 * W + i] * ui + s[7 * W + i] * ur + ci * (one - e1)
        m[8 * W + i] = (s[8 * W + i] * er - s[9 * W + i] * ei) * half
        m[9 * W + i] = (s[8 * W + i] * ei + s[9 * W + i] * er) * half
        m[10 * W + i], m[11 * W + i] = s[10 * W + i] * e1, s[11 * W + i] + s[10 * W + i] * (one - e1)


@njit(**BARE)
def mix(m: np.ndarray, v: np.ndarray, out: np.ndarray, origin: bool) -> None:
    """The pulse's effect on one node, whose six rows are the real and imaginary part of each state."""
    if origin:
        for i in range(W):
            v[2 * W + i], v[3 * W + i], v[5 * W + i] = v[i], -v[W + i], 0
    for i in range(W):
        ar, ai, br, bi, zr, zi = v[i], v[W + i], v[2 * W + i], v[3 * W + i], v[4 * W + i], v[5 * W + i]
        a0, a1, b0, b1, c0, c1 = m[i], m[W + i], m[2 * W + i], m[3 * W + i], m[4 * W + i], m[5 * W + i]
        p0, p1, q = m[8 * W + i], m[9 * W + i], m[10 * W + i]
        out[i] = a0 * ar - a1 * ai + b0 * br - b1 * bi + c0 * zr - c1 * zi
        out[W + i] = a0 * ai + a1 * ar + b0 * bi + b1 * br + c0 * zi + c1 * zr
        out[2 * W + i] = b0 * ar + b1 * ai + a0 * br + a1 * bi + c0 * zr + c1 * zi
        out[3 * W + i] = b0 * ai - b1 * ar + a0 * bi - a1 * br + c0 * zi - c1 * zr
        out[4 * W + i] = p0 * (ar + br) + p1 * (bi - ai) + q * zr
        out[5 * W + i] = p0 * (ai + bi) + p1 * (ar - br) + q * zi
    if origin:
        for i in range(W):
            out[i] += m[6 * W + i]
            out[W + i] += m[7 * W + i]
            out[4 * W + i] += m[11 * W + i]
            out[2 * W + i], out[3 * W + i] = 0, 0


@njit(**BARE)
def diffuse(program: Program, p: int, key: np.ndarray, state: int, isochromats: np.ndarray, v: np.ndarray) -> None:
    """Damp the two rows `v` of one state over the interval after pulse p."""
    weight = program.spread[p, 3] if state < 2 else 0.0
    for axis in range(3):
        k = key[1 + axis] * UNITS[1]
        weight += k * k * program.shift[p, 0] * UNITS[0]
        if state < 2:
            weight += (2 - 4 * state) * k * program.spread[p, axis]
    for i in range(W):
        kept = decay(4 * np.pi**2 * weight * isochromats[DIFFUSION * W + i])
        v[i] *= kept
        v[W + i] *= kept


@njit(inline="always", **FAST)
def add(into: np.ndarray, values: np.ndarray, real: float, imag: float) -> None:
    a, b = np.float32(real), np.float32(imag)
    for i in range(W):
        into[i] += a * values[i]
        into[W + i] += b * values[W + i]


@njit(**BARE)
def add_to_projection(
    projection: np.ndarray, p: int, key: np.ndarray, state: int, seen: float, values: np.ndarray
) -> None:
    code = stir(stir(stir(stir(stir(np.uint64(state + 1), p), key[0]), key[1]), key[2]), key[3])
    size = math.sqrt(seen) * (1.0 if code & np.uint64(BUCKETS) else -1.0)
    add(projection[np.int64(code & np.uint64(BUCKETS - 1)) * 2 * W :], values, size, size)


@njit(**BARE)
def mean_power(values: np.ndarray, share: np.ndarray) -> np.float32:
    total = np.float32(0)
    for i in range(W):
        total += share[i] * (values[i] * values[i] + values[W + i] * values[W + i])
    return total


@njit(**BARE)
def clear(values: np.ndarray) -> None:
    for i in range(6 * W):
        values[i] = 0


@njit(**BARE)
def relax_fully(values: np.ndarray) -> None:
    for i in range(6 * W):
        values[i] = 4 * W <= i < 5 * W


def workspace(*shape: int) -> tuple:
    """Two sets of amplitudes for this `shape` of nodes, a pulse's rows and two of zeros, one node, and room for `prepare`."""
    singles = (*shape, 6 * W), (*shape, 6 * W), 14 * W, 6 * W
    return *(np.zeros(size, np.float32) for size in singles), (np.empty(W), np.empty(3 * W, np.float32))
