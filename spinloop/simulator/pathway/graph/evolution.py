"""Runs amplitudes through a phase graph, forwards and backwards."""

import math

import numpy as np
from numba import njit

from spinloop.simulator.numerics import BARE, FAST, stir
from spinloop.simulator.pathway.graph.operators import (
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
from spinloop.simulator.pathway.graph.structure import Graph, Program


def evolve(
    program: Program,
    graph: Graph,
    isochromats: np.ndarray,
    solved: np.ndarray,
    amplitudes: np.ndarray,
    projection: np.ndarray,
) -> None:
    """Run blocks of isochromats through a graph.

    F of each state that is read goes to a row of `amplitudes` (state, isochromat), in order, and into `projection`.
    Either may be empty.
    """
    _evolve(program, graph, isochromats, solved, amplitudes, projection, workspace(np.diff(graph.first).max()))


@njit(**BARE)
def _evolve(
    program: Program,
    graph: Graph,
    isochromats: np.ndarray,
    solved: np.ndarray,
    amplitudes: np.ndarray,
    projection: np.ndarray,
    scratch: tuple,
) -> None:
    first, keys, target, seen = graph
    now, after, m, out, work = scratch
    pulses = len(first) - 1
    for block in range(len(isochromats)):
        # Where the run repeats from its start, the first pulse has the nodes of all its later twins.
        for node in range(first[1]):
            clear(now[node])
        relax_fully(now[0])
        row = 0
        for p in range(pulses):
            prepare(program, p, isochromats[block], solved[block], m, work)
            for node in range(first[p + 2] - first[p + 1] if p + 1 < pulses else 0):
                clear(after[node])
            for node in range(first[p], first[p + 1]):
                mix(m, now[node - first[p]], out, node == first[p])
                for state in range(2):
                    if seen[node, state] > 0:
                        own = out[2 * state * W :]
                        if len(projection):
                            add_to_projection(
                                projection[block], p, keys[node], state, np.float64(seen[node, state]), own
                            )
                        if len(amplitudes):
                            isochromat = amplitudes[row, block * W :]
                            for i in range(W):
                                isochromat[i] = complex(own[i], (1 - 2 * state) * own[W + i])
                        row += 1
                if program.diffusion:
                    diffuse(program, p, keys[node], isochromats[block], out)
                for state in range(3):
                    if target[node, state] >= 0:
                        found, into = divmod(target[node, state], 3)
                        add(after[found, 2 * into * W :], out[2 * state * W :], 1, 1 if into == state else -1)
            now, after = after, now


_SIGNS = np.random.default_rng(0).choice([-1, 1], 4096 + 2 * W).astype(np.float32) / np.sqrt(np.float32(2))


def reach(
    program: Program, graph: Graph, isochromats: np.ndarray, solved: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    """The energy that all later readouts get from an amplitude of 1 that leaves each state (node, 3).

    It runs the adjoint of `evolve` backwards, with a random phase for each state that is read.
    """
    result = np.zeros((len(graph.keys), 3), np.float32)
    _reach(program, graph, isochromats, solved, shares, _SIGNS, result, workspace(np.diff(graph.first).max()))
    return result


@njit(**BARE)
def _reach(
    program: Program,
    graph: Graph,
    isochromats: np.ndarray,
    solved: np.ndarray,
    shares: np.ndarray,
    signs: np.ndarray,
    result: np.ndarray,
    scratch: tuple,
) -> None:
    first, keys, target, seen = graph
    now, later, m, v, work = scratch
    for block in range(len(isochromats)):
        for p in range(len(first) - 2, -1, -1):
            prepare(program, p, isochromats[block], solved[block], m, work)
            for i in range(W):  # The conjugate transpose has the same form, with other entries.
                c0, c1, p0, p1 = m[4 * W + i], m[5 * W + i], m[8 * W + i], m[9 * W + i]
                m[W + i], m[4 * W + i], m[5 * W + i], m[8 * W + i], m[9 * W + i] = -m[W + i], p0, -p1, c0, -c1
            for node in range(first[p], first[p + 1]):
                clear(v)
                for state in range(3):
                    if target[node, state] >= 0:
                        found, into = divmod(target[node, state], 3)
                        add(v[2 * state * W :], later[found, 2 * into * W :], 1, 1 if into == state else -1)
                if program.diffusion:
                    diffuse(program, p, keys[node], isochromats[block], v)
                for state in range(3):
                    own = v[2 * state * W :]
                    result[node, state] += mean_power(own, shares[block])
                    if state < 2 and seen[node, state] > 0:
                        start = np.int64(stir(np.uint64(block + 1), 2 * node + state) & np.uint64(4095))
                        add(own, signs[start:], math.sqrt(seen[node, state]), math.sqrt(seen[node, state]))
                out = now[node - first[p]]
                mix(m, v, out, False)
                if node == first[p]:
                    add(out, out[2 * W :], 1, -1)
            now, later = later, now


@njit(**FAST)
def integrate(amplitudes: np.ndarray, state: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """out[class, term] = Σ weights[term, point] · amplitudes[state[term], the isochromat of that class and point]."""
    points = weights.shape[1]
    for term in range(len(state)):
        row, weight = amplitudes[state[term]], weights[term]
        for spin in range(len(out)):
            total = np.complex64(0)
            for point in range(points):
                total += weight[point] * row[spin * points + point]
            out[spin, term] = total
