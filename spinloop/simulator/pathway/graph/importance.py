"""How much each state of a phase graph matters to the readouts that follow."""

import math

import numpy as np
from numba import njit

from spinloop.kernels import BARE
from spinloop.simulator.numerics import stir
from spinloop.simulator.pathway.graph.operators import (
    W,
    add,
    clear,
    diffuse,
    mean_power,
    mix,
    prepare,
    workspace,
)
from spinloop.simulator.pathway.graph.structure import Graph, Program

# About 1/√2. With one size for all, two equal pathways in a uniform phantom could cancel exactly.
_SIZES = np.linspace(0.55, 0.85, 4096, dtype=np.float32)
_SIGNS = np.random.default_rng(0).choice(np.append(_SIZES, -_SIZES), 4096 + 2 * W)


def reach(
    program: Program, graph: Graph, isochromats: np.ndarray, solved: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    """The energy that all later readouts get from an amplitude of 1 that leaves each state (node, 3).

    It runs the adjoint of the graph backwards, with a random phase for each state that is read.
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
    first, keys, target, seen, _ = graph
    timing = program.phase, program.gap, program.drifts
    now, later, m, v = scratch
    for block in range(len(isochromats)):
        for p in range(len(first) - 2, -1, -1):
            prepare(timing, p, isochromats[block], solved[block, program.kind[p]], m, np.bool_(False))
            for i in range(W):  # The conjugate transpose has the same form, with other entries.
                c0, c1, p0, p1 = m[4 * W + i], m[5 * W + i], m[8 * W + i], m[9 * W + i]
                m[W + i], m[4 * W + i], m[5 * W + i], m[8 * W + i], m[9 * W + i] = -m[W + i], p0, -p1, c0, -c1
            for node in range(first[p], first[p + 1]):
                clear(v)
                for state in range(3):
                    if target[node, state] >= 0:
                        found, into = divmod(target[node, state], 3)
                        add(v[2 * state * W :], later[found, 2 * into * W :], 1, 1 if into == state else -1)
                for state in range(3):
                    own = v[2 * state * W :]
                    if program.diffusion:
                        diffuse(program, p, keys[node], state, isochromats[block], own)
                    result[node, state] += mean_power(own, shares[block])
                    if state < 2 and seen[node, state] > 0:
                        start = np.int64(stir(np.uint64(block + 1), 2 * node + state) & np.uint64(4095))
                        add(own, signs[start:], math.sqrt(seen[node, state]), math.sqrt(seen[node, state]))
                out = now[node - first[p]]
                mix(m, v, out, np.bool_(False))
                if node == first[p]:
                    add(out, out[2 * W :], 1, -1)
            now, later = later, now
