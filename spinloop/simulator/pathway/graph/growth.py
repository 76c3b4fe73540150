"""Builds the phase graph pulse by pulse, keeping the strongest states."""

import math

import numpy as np
from numba import njit

from spinloop.kernels import BARE, PART
from spinloop.simulator.numerics import decay, stir
from spinloop.simulator.pathway.graph.operators import (
    BUCKETS,
    W,
    add,
    add_to_projection,
    clear,
    diffuse,
    mean_power,
    mix,
    prepare,
    relax_fully,
    workspace,
)
from spinloop.simulator.pathway.graph.structure import UNITS, Graph, Program
from spinloop.simulator.pathway.graph.visibility import visibility


@njit(**PART)
def _cut(power: np.ndarray, most: int, floor: float) -> float:
    """About the lowest power, from `floor` up, that no more than `most` states exceed."""
    low, high, trial = floor, 4.0, floor
    while high > 1.02 * low:
        above, level = 0, np.float32(trial)
        for value in power:
            above += value > level
        low, high = (trial, high) if above > most else (low, trial)
        trial = math.sqrt(low * high)
    return float(np.float32(high))


@njit(**PART)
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


def grow(
    program: Program,
    isochromats: np.ndarray,
    solved: np.ndarray,
    shares: np.ndarray,
    outline: np.ndarray,
    most: int,
    floor: float,
) -> tuple[Graph, np.ndarray, np.ndarray, float]:
    """Build the graph for blocks of probe isochromats, keeping the `most` strongest states above the power `floor`.

    Also returns the power of each state (its mean over the isochromats by their `shares`), the projection, and the
    largest power that had to be dropped.
    """
    room = len(program.kind) * (most + 2)
    first, keys = np.zeros(len(program.kind) + 1, np.int64), np.zeros((room, 4), np.int64)
    graph = Graph(first, keys, np.empty((room, 3), np.int32), np.zeros((room, 2), np.float32), np.ones(room, bool))
    power, projection = np.zeros(3 * room, np.float32), np.zeros((len(isochromats), BUCKETS * 2 * W), np.float32)
    hashing = (
        np.empty(1 << (2 * most + 4).bit_length(), np.int32),
        np.empty(4, np.int64),
        np.empty(3 * most + 6, np.float32),
    )
    scratch = workspace(most + 2, len(isochromats))
    dropped = _grow(
        program,
        graph,
        isochromats,
        solved,
        shares,
        outline,
        int(most),
        max(float(floor), 1e-30),
        power,
        projection,
        scratch,
        hashing,
    )
    used = slice(first[-1])
    return (
        Graph(first, keys[used], graph.target[used], graph.seen[used], graph.mixes[used]),
        power.reshape(-1, 3)[used],
        projection,
        dropped,
    )


@njit(**BARE)
def _grow(
    program: Program,
    graph: Graph,
    isochromats: np.ndarray,
    solved: np.ndarray,
    shares: np.ndarray,
    outline: np.ndarray,
    most: int,
    floor: float,
    power: np.ndarray,
    projection: np.ndarray,
    scratch: tuple,
    hashing: tuple,
) -> float:
    first, keys, target, seen, _ = graph
    timing = program.phase, program.gap, program.drifts
    now, mixed, m, _ = scratch
    table, key, rank = hashing
    pulses, blocks = len(program.kind), len(isochromats)
    for block in range(blocks):
        relax_fully(now[0, block])
    count, dropped = np.int64(1), 0.0
    for p in range(pulses):
        base = first[p]
        top = first[p + 1] = base + count
        for block in range(blocks):
            prepare(timing, p, isochromats[block], solved[block, program.kind[p]], m, np.bool_(False))
            for node in range(count):
                mix(m, now[node, block], mixed[node, block], node == 0)
                for state in range(3):
                    power[3 * (base + node) + state] += mean_power(mixed[node, block, 2 * state * W :], shares[block])
        for node in range(count if program.first_window[p + 1] > program.first_window[p] else 0):
            for state in range(2):
                if power[3 * (base + node) + state] > floor:
                    total = 0.0
                    for window in range(program.first_window[p], program.first_window[p + 1]):
                        total += visibility(keys[base + node], 1.0 - 2 * state, program.windows[window], outline)
                    seen[base + node, state] = total
                    for block in range(blocks):
                        add_to_projection(
                            projection[block],
                            p,
                            keys[base + node],
                            state,
                            total,
                            mixed[node, block, 2 * state * W :],
                        )
        # To be seen, a pathway must either stay dephased, under R2′, or rephase for as long, under R2.
        for node in range(count):
            kept = decay(2 * min(outline[3, 0], outline[3, 1]) * keys[base + node, 0] * UNITS[0])
            for state in range(3):
                rank[3 * node + state] = power[3 * (base + node) + state] * kept
        cut = _cut(rank[: 3 * count], most, floor)
        if cut > 1.01 * floor and p < pulses - 1:
            dropped = max(dropped, cut)
        for place in range(len(table)):
            table[place] = -1
        for block in range(blocks):
            clear(now[0, block])
        made = np.int64(1)
        for node in range(count):
            for block in range(blocks if program.diffusion else 0):
                for state in range(3):
                    diffuse(
                        program, p, keys[base + node], state, isochromats[block], mixed[node, block, 2 * state * W :]
                    )
            for state in range(3):
                target[base + node, state] = -1
                if p == pulses - 1 or (rank[3 * node + state] <= cut and (node > 0 or state < 2)):
                    continue
                sign = 0  # Of the first part of the key that is not zero; a node's is positive.
                for axis in range(4):
                    key[axis] = keys[base + node, axis]
                    if state < 2:
                        key[axis] = (1 - 2 * state) * key[axis] + program.shift[p, axis]
                    if sign == 0 and key[axis] != 0:
                        sign = 1 if key[axis] > 0 else -1
                    key[axis] *= sign
                found = _find(key, keys[top:], table, made) if sign else 0
                into = 2 if state == 2 else 1 if sign < 0 else 0
                target[base + node, state] = 3 * found + into
                for block in range(blocks):
                    if found == made:
                        clear(now[found, block])
                    values = mixed[node, block, 2 * state * W :]
                    add(now[found, block, 2 * into * W :], values, 1, 1 if into == state else -1)
                made += found == made
        count = made
    return dropped
