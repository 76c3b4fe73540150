"""The phase graph: which configurations exist at each pulse, and where each goes.

A configuration is a key (τ, kx, ky, kz) in whole `UNITS`, and stands for exp(-i 2π (k·r + Δf τ)). A node
holds the three states that a pulse mixes: F(key), conj F(-key) and Z(key). The first node of each pulse has
the key 0. Amplitudes are kept for many isochromats, each a class of spins at one position in its voxel.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from spinloop.kernels import BARE
from spinloop.simulator.numerics import distinct, fingerprints

UNITS = np.array([1e-10, 1e-7, 1e-7, 1e-7])
"""The step of a key: s, then 1/m."""


class Program(NamedTuple):
    """Per pulse: its kind and phase, then what happens up to the next pulse.

    `drifts` holds, for x, y, z and each changing field, what turns a isochromat beyond the key's `shift`.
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

    `target` (node, 3) says where each state goes: 3 times a node of the next pulse plus its state, or -1. A
    value is conjugated when it passes between states 0 and 1. `seen` (node, 2) is the energy that the readouts
    would get from an amplitude of 1 in an F state; 0 marks a state that is not read. Where `mixes` (node) is
    off, the pulse is so weak that what it passes from one state to another is left out.
    """

    first: np.ndarray
    keys: np.ndarray
    target: np.ndarray
    seen: np.ndarray
    mixes: np.ndarray


def pruned(graph: Graph, followed: np.ndarray, read: np.ndarray) -> Graph:
    """The graph with only the states (node, 3) that are `followed` and (node, 2) that are `read`, and no dead ends."""
    useful, fed = np.zeros((2, len(graph.keys)), bool)
    fed[graph.first[:-1]] = True
    links = np.full(graph.target.shape, -1, np.int32)
    _link(graph.first, graph.target, followed, read, useful, fed, links)
    # A state that is read stays even if nothing feeds it, so that the rows of amplitudes keep their numbers.
    kept = (useful & fed) | read[:, 0] | read[:, 1]
    before, nodes = np.append(0, np.cumsum(kept)), np.flatnonzero(kept)
    links, following = links[nodes], graph.first[np.searchsorted(graph.first, nodes, "right"), None]
    links[:] = np.where(links < 0, -1, 3 * (before[following + links // 3] - before[following]) + links % 3)
    return Graph(before[graph.first], graph.keys[nodes], links, graph.seen[nodes] * read[nodes], graph.mixes[nodes])


@njit(**BARE)
def _link(
    first: np.ndarray,
    target: np.ndarray,
    followed: np.ndarray,
    read: np.ndarray,
    useful: np.ndarray,
    fed: np.ndarray,
    links: np.ndarray,
) -> None:
    """Mark the nodes that are `useful` to a readout and those that are `fed`, and fill in the `links` between them."""
    pulses = len(first) - 1
    for p in range(pulses - 1, -1, -1):
        for node in range(first[p], first[p + 1]):
            useful[node] = node == first[p] or read[node, 0] or read[node, 1]
            for state in range(3):
                if followed[node, state] and target[node, state] >= 0:
                    useful[node] |= useful[first[p + 1] + target[node, state] // 3]
    for p in range(pulses - 1):
        for node in range(first[p], first[p + 1]):
            for state in range(3 if useful[node] and fed[node] else 0):
                after = first[p + 1] + target[node, state] // 3
                if (
                    (followed[node, state] or (node == first[p] and state == 2))
                    and target[node, state] >= 0
                    and useful[after]
                ):
                    links[node, state], fed[after] = target[node, state], True


def folded(graph: Graph, twin: np.ndarray) -> Graph:
    """A pilot's graph with one pulse for each `twin`, which gets all that the pulses with that twin have."""
    pulse = np.repeat(np.arange(len(graph.first) - 1), np.diff(graph.first))
    one, same = distinct(twin[pulse], fingerprints(graph.keys))
    order = np.lexsort((graph.keys[one].any(axis=1), twin[pulse[one]]))
    one, same = one[order], np.argsort(order)[same]
    starts = np.searchsorted(twin[pulse[one]], np.arange(twin.max() + 2))
    target, seen = np.full((len(one), 3), -1, np.int32), np.zeros((len(one), 2), np.float32)
    node, state = np.nonzero(graph.target >= 0)
    after, into = np.divmod(graph.target[node, state], 3)
    target[same[node], state] = 3 * (same[graph.first[pulse[node] + 1] + after] - starts[twin[pulse[node] + 1]]) + into
    node, state = np.nonzero(graph.seen)
    seen[same[node], state] = graph.seen[node, state]
    return Graph(starts, graph.keys[one], target, seen, np.bincount(same, graph.mixes) > 0)
