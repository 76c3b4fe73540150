"""The phase graph: which configurations exist at each pulse, and how their amplitudes evolve.

A configuration is a key (τ, kx, ky, kz) in whole `UNITS`, and stands for exp(-i 2π (k·r + Δf τ)). A node
holds the three slots that a pulse mixes: F(key), conj F(-key) and Z(key). The first node of each pulse has
the key 0. Amplitudes are kept for many lanes, each a class of spins at one position in its voxel.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from spinloop.simulator.numerics import FAST, decay, stir, turn
from spinloop.simulator.pulses import DIFFUSION, FIELDS, R1, R2

UNITS = np.array([1e-10, 1e-7, 1e-7, 1e-7])
"""The step of a key: s, then 1/m."""

W = 32
"""Lanes in a block."""

BUCKETS = 64
"""The length of a sketch: a random projection of all signals, whose distances estimate theirs."""


# The kernels allocate nothing, so they can do without numba's reference counts, which would triple their time.
_BARE = {**FAST, "_nrt": False}


class Program(NamedTuple):
    """Per pulse: its kind and phase, then what happens up to the next pulse.

    `drifts` holds, for x, y, z and each changing field, what turns a lane beyond the key's `shift`.
    `windows` has a row for each readout, from `first_window[pulse]` on: its number of samples, its first and
    last time, its time from the end of the pulse, and the lowest and highest k on each axis.
    """

    kind: np.ndarray
    phase: np.ndarray
    shift: np.ndarray
    gap: np.ndarray
    drifts: np.ndarray
    spread: np.ndarray
    diffusion: bool
    first_window: np.ndarray
    windows: np.ndarray


class Graph(NamedTuple):
    """The nodes of pulse p are `first[p]` up to `first[p + 1]`.

    `target` (node, 3) says where each slot goes: 3 times a node of the next pulse plus its slot, or -1. A
    value is conjugated when it passes between slots 0 and 1. `seen` (node, 2) is the energy that the readouts
    would get from an amplitude of 1 in an F slot; 0 marks a slot that is not read.
    """

    first: np.ndarray
    keys: np.ndarray
    target: np.ndarray
    seen: np.ndarray


@njit(inline="always", **FAST)
def _mean_peak(sharpness: float, low: float, high: float) -> float:
    """About the mean of 1 / (1 + (sharpness · k)²) for k from `low` to `high`."""
    if low * high > 0:
        return 1 / (1 + sharpness**2 * low * high)
    return 1 / (1 + sharpness * (high - low) / math.pi)


@njit(**_BARE)
def _visibility(key: np.ndarray, sign: float, window: np.ndarray, outline: np.ndarray) -> float:
    """The energy in a readout of a pathway of amplitude 1, for an object of this `outline`.

    Along each axis the spectrum is modelled as the peak of the whole object plus a floor under the voxel's
    sinc, both widened by the pulses' bandwidth. The rows of `outline` are the object's length, the voxel's,
    that bandwidth, and the slowest R2 and R2′.
    """
    tau = sign * key[0] * UNITS[0]
    nearest = max(tau + window[1], -tau - window[2], 0.0)
    energy = window[0] * decay(2 * (outline[3, 0] * window[3] + outline[3, 1] * nearest))
    for axis in range(3):
        length, size, band = outline[0, axis], outline[1, axis], outline[2, axis]
        if size > 0:
            k = sign * key[1 + axis] * UNITS[1]
            low, high = k + window[4 + axis], k + window[7 + axis]
            low, high = low - min(max(low, -band), band), high - min(max(high, -band), band)
            floor = size / length * _mean_peak(4.4 * size, low, high)
            energy *= min(_mean_peak(4.4 * length, low, high) + floor, 1.0)
    return energy


@njit(**FAST)
def visibilities(keys: np.ndarray, windows: np.ndarray, outline: np.ndarray) -> np.ndarray:
    """`_visibility` of each key in the window of the same row."""
    return np.array([_visibility(keys[i], 1.0, windows[i], outline) for i in range(len(keys))])


@njit(**_BARE)
def _prepare(program: Program, p: int, lanes: np.ndarray, solved: np.ndarray, m: np.ndarray, work: np.ndarray) -> None:
    """The twelve rows `m` of pulse p for a block of lanes, with its phase and the gap before it in them."""
    s = solved[program.kind[p]]
    gap = program.gap[p - 1] if p else 0.0
    for i in range(W):
        work[i] = 0
    for row in range(program.drifts.shape[1] if p else 0):
        drift, values = program.drifts[p - 1, row], lanes[(row if row < 3 else FIELDS + row - 3) * W :]
        if drift != 0:
            for i in range(W):
                work[i] += drift * values[i]
    offset = program.phase[p] / (2 * np.pi)
    ur, ui = turn(offset)
    for i in range(W):
        real, imag = turn(work[i] - offset)
        size = decay(lanes[R2 * W + i] * gap)
        work[i], work[W + i], work[2 * W + i] = size * real, size * imag, decay(lanes[R1 * W + i] * gap)
    for i in range(W):
        er, ei, e1 = work[i], work[W + i], work[2 * W + i]
        ar, ai = s[i] * er - s[W + i] * ei, s[i] * ei + s[W + i] * er
        br, bi = s[2 * W + i] * er + s[3 * W + i] * ei, s[3 * W + i] * er - s[2 * W + i] * ei
        cr, ci = s[4 * W + i] * ur - s[5 * W + i] * ui, s[4 * W + i] * ui + s[5 * W + i] * ur
        m[i], m[W + i] = ar * ur - ai * ui, ar * ui + ai * ur
        m[2 * W + i], m[3 * W + i] = br * ur - bi * ui, br * ui + bi * ur
        m[4 * W + i], m[5 * W + i] = cr * e1, ci * e1
        m[6 * W + i] = s[6 * W + i] * ur - s[7 * W + i] * ui + cr * (1 - e1)
        m[7 * W + i] = s[6 * W + i] * ui + s[7 * W + i] * ur + ci * (1 - e1)
        m[8 * W + i] = (s[8 * W + i] * er - s[9 * W + i] * ei) / 2
        m[9 * W + i] = (s[8 * W + i] * ei + s[9 * W + i] * er) / 2
        m[10 * W + i], m[11 * W + i] = s[10 * W + i] * e1, s[11 * W + i] + s[10 * W + i] * (1 - e1)


@njit(**_BARE)
def _mix(m: np.ndarray, v: np.ndarray, out: np.ndarray, origin: bool) -> None:
    """The pulse's effect on one node, whose six rows are the real and imaginary part of each slot."""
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


@njit(**_BARE)
def _diffuse(program: Program, p: int, key: np.ndarray, lanes: np.ndarray, v: np.ndarray) -> None:
    """Damp the three slots of a node over the interval after pulse p."""
    still, cross = 0.0, 0.0
    for axis in range(3):
        k = key[1 + axis] * UNITS[1]
        still += k * k * program.shift[p, 0] * UNITS[0]
        cross += 2 * k * program.spread[p, axis]
    for slot, weight in enumerate((still + cross + program.spread[p, 3], still - cross + program.spread[p, 3], still)):
        own = v[2 * slot * W :]
        for i in range(W):
            kept = decay(4 * np.pi**2 * weight * lanes[DIFFUSION * W + i])
            own[i] *= kept
            own[W + i] *= kept


@njit(inline="always", **FAST)
def _add(into: np.ndarray, values: np.ndarray, real: float, imag: float) -> None:
    a, b = np.float32(real), np.float32(imag)
    for i in range(W):
        into[i] += a * values[i]
        into[W + i] += b * values[W + i]


@njit(**_BARE)
def _sketch(sketch: np.ndarray, p: int, key: np.ndarray, slot: int, seen: float, values: np.ndarray) -> None:
    code = stir(stir(stir(stir(stir(np.uint64(slot + 1), p), key[0]), key[1]), key[2]), key[3])
    size = math.sqrt(seen) * (1.0 if code & np.uint64(BUCKETS) else -1.0)
    _add(sketch[np.int64(code & np.uint64(BUCKETS - 1)) * 2 * W :], values, size, size)


@njit(**_BARE)
def _power(values: np.ndarray, share: np.ndarray) -> np.float32:
    total = np.float32(0)
    for i in range(W):
        total += share[i] * (values[i] * values[i] + values[W + i] * values[W + i])
    return total


@njit(**_BARE)
def _clear(values: np.ndarray) -> None:
    for i in range(6 * W):
        values[i] = 0


@njit(**_BARE)
def _relax_fully(values: np.ndarray) -> None:
    for i in range(6 * W):
        values[i] = 4 * W <= i < 5 * W


@njit(**_BARE)
def _cut(power: np.ndarray, most: int, floor: float) -> float:
    """About the lowest power, from `floor` up, that no more than `most` slots exceed."""
    low, high, trial = floor, 4.0, floor
    while high > 1.02 * low:
        above, level = 0, np.float32(trial)
        for value in power:
            above += value > level
        low, high = (trial, high) if above > most else (low, trial)
        trial = math.sqrt(low * high)
    return float(np.float32(high))


@njit(**_BARE)
def _find(key: np.ndarray, keys: np.ndarray, table: np.ndarray, count: int) -> int:
    """The place of `key` among the first `count` of `keys`, which `table` hashes; a new key gets the next."""
    mask = len(table) - 1
    place = np.int64(stir(stir(stir(stir(np.uint64(1), key[0]), key[1]), key[2]), key[3]) & np.uint64(mask))
    while table[place] >= 0:
        other = keys[table[place]]
        if other[0] == key[0] and other[1] == key[1] and other[2] == key[2] and other[3] == key[3]:
            return table[place]
        place = (place + 1) & mask
    table[place] = count
    for axis in range(4):
        keys[count, axis] = key[axis]
    return count


def _scratch(*shape: int) -> tuple[np.ndarray, ...]:
    """Two states of this `shape` of nodes, a pulse's rows, one node, and room for `_prepare`."""
    singles = (*shape, 6 * W), (*shape, 6 * W), 12 * W, 6 * W
    return *(np.empty(size, np.float32) for size in singles), np.empty(3 * W)


def grow(
    program: Program,
    lanes: np.ndarray,
    solved: np.ndarray,
    shares: np.ndarray,
    outline: np.ndarray,
    most: int,
    floor: float,
) -> tuple[Graph, np.ndarray, np.ndarray, float]:
    """Build the graph for blocks of probe lanes, keeping the `most` strongest slots above the power `floor`.

    Also returns the power of each slot (its mean over the lanes by their `shares`), the sketch, and the
    largest power that had to be dropped.
    """
    room = len(program.kind) * (most + 2)
    first, keys = np.zeros(len(program.kind) + 1, np.int64), np.zeros((room, 4), np.int64)
    graph = Graph(first, keys, np.empty((room, 3), np.int32), np.zeros((room, 2), np.float32))
    power, sketch = np.zeros(3 * room, np.float32), np.zeros((len(lanes), BUCKETS * 2 * W), np.float32)
    hashing = (
        np.empty(1 << (2 * most + 4).bit_length(), np.int32),
        np.empty(4, np.int64),
        np.empty(3 * most + 6, np.float32),
    )
    scratch = _scratch(most + 2, len(lanes))
    dropped = _grow(
        program,
        graph,
        lanes,
        solved,
        shares,
        outline,
        int(most),
        max(float(floor), 1e-30),
        power,
        sketch,
        scratch,
        hashing,
    )
    used = slice(first[-1])
    return (
        Graph(first, keys[used], graph.target[used], graph.seen[used]),
        power.reshape(-1, 3)[used],
        sketch,
        dropped,
    )


@njit(**_BARE)
def _grow(
    program: Program,
    graph: Graph,
    lanes: np.ndarray,
    solved: np.ndarray,
    shares: np.ndarray,
    outline: np.ndarray,
    most: int,
    floor: float,
    power: np.ndarray,
    sketch: np.ndarray,
    scratch: tuple,
    hashing: tuple,
) -> float:
    first, keys, target, seen = graph
    state, mixed, m, _, work = scratch
    table, key, rank = hashing
    pulses, blocks = len(program.kind), len(lanes)
    for block in range(blocks):
        _relax_fully(state[0, block])
    count, dropped = 1, 0.0
    for p in range(pulses):
        base = first[p]
        top = first[p + 1] = base + count
        for block in range(blocks):
            _prepare(program, p, lanes[block], solved[block], m, work)
            for node in range(count):
                _mix(m, state[node, block], mixed[node, block], node == 0)
                for slot in range(3):
                    power[3 * (base + node) + slot] += _power(mixed[node, block, 2 * slot * W :], shares[block])
        for node in range(count if program.first_window[p + 1] > program.first_window[p] else 0):
            for slot in range(2):
                if power[3 * (base + node) + slot] > floor:
                    total = 0.0
                    for window in range(program.first_window[p], program.first_window[p + 1]):
                        total += _visibility(keys[base + node], 1.0 - 2 * slot, program.windows[window], outline)
                    seen[base + node, slot] = total
                    for block in range(blocks):
                        _sketch(
                            sketch[block],
                            p,
                            keys[base + node],
                            slot,
                            total,
                            mixed[node, block, 2 * slot * W :],
                        )
        # To be seen, a pathway must either stay dephased, under R2′, or rephase for as long, under R2.
        for node in range(count):
            kept = decay(2 * min(outline[3, 0], outline[3, 1]) * keys[base + node, 0] * UNITS[0])
            for slot in range(3):
                rank[3 * node + slot] = power[3 * (base + node) + slot] * kept
        cut = _cut(rank[: 3 * count], most, floor)
        if cut > 1.01 * floor and p < pulses - 1:
            dropped = max(dropped, cut)
        for place in range(len(table)):
            table[place] = -1
        for block in range(blocks):
            _clear(state[0, block])
        made = 1
        for node in range(count):
            for block in range(blocks if program.diffusion else 0):
                _diffuse(program, p, keys[base + node], lanes[block], mixed[node, block])
            for slot in range(3):
                target[base + node, slot] = -1
                if p == pulses - 1 or (rank[3 * node + slot] <= cut and (node > 0 or slot < 2)):
                    continue
                sign = 0  # Of the first part of the key that is not zero; a node's is positive.
                for axis in range(4):
                    key[axis] = keys[base + node, axis]
                    if slot < 2:
                        key[axis] = (1 - 2 * slot) * key[axis] + program.shift[p, axis]
                    if sign == 0 and key[axis] != 0:
                        sign = 1 if key[axis] > 0 else -1
                    key[axis] *= sign
                found = _find(key, keys[top:], table, made) if sign else 0
                into = 2 if slot == 2 else 1 if sign < 0 else 0
                target[base + node, slot] = 3 * found + into
                for block in range(blocks):
                    if found == made:
                        _clear(state[found, block])
                    values = mixed[node, block, 2 * slot * W :]
                    _add(state[found, block, 2 * into * W :], values, 1, 1 if into == slot else -1)
                made += found == made
        count = made
    return dropped


def evolve(
    program: Program,
    graph: Graph,
    lanes: np.ndarray,
    solved: np.ndarray,
    amplitudes: np.ndarray,
    sketch: np.ndarray,
) -> None:
    """Run blocks of lanes through a graph.

    F of each slot that is read goes to a row of `amplitudes` (slot, lane), in order, and into `sketch`.
    Either may be empty.
    """
    _evolve(program, graph, lanes, solved, amplitudes, sketch, _scratch(np.diff(graph.first).max()))


@njit(**_BARE)
def _evolve(
    program: Program,
    graph: Graph,
    lanes: np.ndarray,
    solved: np.ndarray,
    amplitudes: np.ndarray,
    sketch: np.ndarray,
    scratch: tuple,
) -> None:
    first, keys, target, seen = graph
    state, after, m, out, work = scratch
    pulses = len(first) - 1
    for block in range(len(lanes)):
        _relax_fully(state[0])
        row = 0
        for p in range(pulses):
            _prepare(program, p, lanes[block], solved[block], m, work)
            for node in range(first[p + 2] - first[p + 1] if p + 1 < pulses else 0):
                _clear(after[node])
            for node in range(first[p], first[p + 1]):
                _mix(m, state[node - first[p]], out, node == first[p])
                for slot in range(2):
                    if seen[node, slot] > 0:
                        own = out[2 * slot * W :]
                        if len(sketch):
                            _sketch(sketch[block], p, keys[node], slot, np.float64(seen[node, slot]), own)
                        if len(amplitudes):
                            lane = amplitudes[row, block * W :]
                            for i in range(W):
                                lane[i] = complex(own[i], (1 - 2 * slot) * own[W + i])
                        row += 1
                if program.diffusion:
                    _diffuse(program, p, keys[node], lanes[block], out)
                for slot in range(3):
                    if target[node, slot] >= 0:
                        found, into = divmod(target[node, slot], 3)
                        _add(after[found, 2 * into * W :], out[2 * slot * W :], 1, 1 if into == slot else -1)
            state, after = after, state


_SIGNS = np.random.default_rng(0).choice([-1, 1], 4096 + 2 * W).astype(np.float32) / np.sqrt(np.float32(2))


def reach(program: Program, graph: Graph, lanes: np.ndarray, solved: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The energy that all later readouts get from an amplitude of 1 that leaves each slot (node, 3).

    It runs the adjoint of `evolve` backwards, with a random phase for each slot that is read.
    """
    result = np.zeros((len(graph.keys), 3), np.float32)
    _reach(program, graph, lanes, solved, shares, _SIGNS, result, _scratch(np.diff(graph.first).max()))
    return result


@njit(**_BARE)
def _reach(
    program: Program,
    graph: Graph,
    lanes: np.ndarray,
    solved: np.ndarray,
    shares: np.ndarray,
    signs: np.ndarray,
    result: np.ndarray,
    scratch: tuple,
) -> None:
    first, keys, target, seen = graph
    now, later, m, v, work = scratch
    for block in range(len(lanes)):
        for p in range(len(first) - 2, -1, -1):
            _prepare(program, p, lanes[block], solved[block], m, work)
            for i in range(W):  # The conjugate transpose has the same form, with other entries.
                c0, c1, p0, p1 = m[4 * W + i], m[5 * W + i], m[8 * W + i], m[9 * W + i]
                m[W + i], m[4 * W + i], m[5 * W + i], m[8 * W + i], m[9 * W + i] = -m[W + i], p0, -p1, c0, -c1
            for node in range(first[p], first[p + 1]):
                _clear(v)
                for slot in range(3):
                    if target[node, slot] >= 0:
                        found, into = divmod(target[node, slot], 3)
                        _add(v[2 * slot * W :], later[found, 2 * into * W :], 1, 1 if into == slot else -1)
                if program.diffusion:
                    _diffuse(program, p, keys[node], lanes[block], v)
                for slot in range(3):
                    own = v[2 * slot * W :]
                    result[node, slot] += _power(own, shares[block])
                    if slot < 2 and seen[node, slot] > 0:
                        start = np.int64(stir(np.uint64(block + 1), 2 * node + slot) & np.uint64(4095))
                        _add(own, signs[start:], math.sqrt(seen[node, slot]), math.sqrt(seen[node, slot]))
                out = now[node - first[p]]
                _mix(m, v, out, False)
                if node == first[p]:
                    _add(out, out[2 * W :], 1, -1)
            now, later = later, now


def pruned(graph: Graph, followed: np.ndarray, read: np.ndarray) -> Graph:
    """The graph with only the slots (node, 3) that are `followed`, and (node, 2) that are `read`."""
    pulse = np.repeat(np.arange(len(graph.first) - 1), np.diff(graph.first))
    followed = followed & (graph.target >= 0)
    followed[graph.first[:-2], 2] = True
    kept = followed.any(axis=1) | read.any(axis=1)
    kept[graph.first[:-1]] = True
    before = np.concatenate([[0], np.cumsum(kept)])
    first = before[graph.first]
    pulse, target, followed = pulse[kept], graph.target[kept], followed[kept]
    node = np.where(followed, graph.first[pulse + 1, None] + target // 3, 0)
    renamed = 3 * (before[node] - first[pulse + 1, None]) + target % 3
    target = np.where(followed & kept[node], renamed, -1).astype(np.int32)
    return Graph(first, graph.keys[kept], target, (graph.seen * read)[kept])


@njit(**FAST)
def integrate(amplitudes: np.ndarray, slot: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """out[class, term] = Σ weights[term, point] · amplitudes[slot[term], the lane of that class and point]."""
    points = weights.shape[1]
    for term in range(len(slot)):
        row, weight = amplitudes[slot[term]], weights[term]
        for spin in range(len(out)):
            total = np.complex64(0)
            for point in range(points):
                total += weight[point] * row[spin * points + point]
            out[spin, term] = total
