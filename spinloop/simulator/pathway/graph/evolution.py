"""Runs amplitudes through a phase graph, forwards and backwards."""

import math

import numpy as np
from numba import njit

from spinloop.simulator.numerics import BARE, FAST, stir
from spinloop.simulator.pathway.graph.operators import (
    W,
    add,
    add_to_sketch,
    clear,
    diffuse,
    mean_power,
    mix,
    prepare,
    relax_fully,
    workspace,
)
from spinloop.simulator.pathway.graph.structure import Graph, Program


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
    _evolve(program, graph, lanes, solved, amplitudes, sketch, workspace(np.diff(graph.first).max()))


@njit(**BARE)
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
        # Where the run repeats from its start, the first pulse has the nodes of all its later twins.
        for node in range(first[1]):
            clear(state[node])
        relax_fully(state[0])
        row = 0
        for p in range(pulses):
            prepare(program, p, lanes[block], solved[block], m, work)
            for node in range(first[p + 2] - first[p + 1] if p + 1 < pulses else 0):
                clear(after[node])
            for node in range(first[p], first[p + 1]):
                mix(m, state[node - first[p]], out, node == first[p])
                for slot in range(2):
                    if seen[node, slot] > 0:
                        own = out[2 * slot * W :]
                        if len(sketch):
                            add_to_sketch(sketch[block], p, keys[node], slot, np.float64(seen[node, slot]), own)
                        if len(amplitudes):
                            lane = amplitudes[row, block * W :]
                            for i in range(W):
                                lane[i] = complex(own[i], (1 - 2 * slot) * own[W + i])
                        row += 1
                if program.diffusion:
                    diffuse(program, p, keys[node], lanes[block], out)
                for slot in range(3):
                    if target[node, slot] >= 0:
                        found, into = divmod(target[node, slot], 3)
                        add(after[found, 2 * into * W :], out[2 * slot * W :], 1, 1 if into == slot else -1)
            state, after = after, state


_SIGNS = np.random.default_rng(0).choice([-1, 1], 4096 + 2 * W).astype(np.float32) / np.sqrt(np.float32(2))


def reach(program: Program, graph: Graph, lanes: np.ndarray, solved: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The energy that all later readouts get from an amplitude of 1 that leaves each slot (node, 3).

    It runs the adjoint of `evolve` backwards, with a random phase for each slot that is read.
    """
    result = np.zeros((len(graph.keys), 3), np.float32)
    _reach(program, graph, lanes, solved, shares, _SIGNS, result, workspace(np.diff(graph.first).max()))
    return result


@njit(**BARE)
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
            prepare(program, p, lanes[block], solved[block], m, work)
            for i in range(W):  # The conjugate transpose has the same form, with other entries.
                c0, c1, p0, p1 = m[4 * W + i], m[5 * W + i], m[8 * W + i], m[9 * W + i]
                m[W + i], m[4 * W + i], m[5 * W + i], m[8 * W + i], m[9 * W + i] = -m[W + i], p0, -p1, c0, -c1
            for node in range(first[p], first[p + 1]):
                clear(v)
                for slot in range(3):
                    if target[node, slot] >= 0:
                        found, into = divmod(target[node, slot], 3)
                        add(v[2 * slot * W :], later[found, 2 * into * W :], 1, 1 if into == slot else -1)
                if program.diffusion:
                    diffuse(program, p, keys[node], lanes[block], v)
                for slot in range(3):
                    own = v[2 * slot * W :]
                    result[node, slot] += mean_power(own, shares[block])
                    if slot < 2 and seen[node, slot] > 0:
                        start = np.int64(stir(np.uint64(block + 1), 2 * node + slot) & np.uint64(4095))
                        add(own, signs[start:], math.sqrt(seen[node, slot]), math.sqrt(seen[node, slot]))
                out = now[node - first[p]]
                mix(m, v, out, False)
                if node == first[p]:
                    add(out, out[2 * W :], 1, -1)
            now, later = later, now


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
