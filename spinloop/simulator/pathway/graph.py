"""The phase graph: which configurations exist at each pulse, and where each goes.

A configuration is a key (τ, kx, ky, kz) in whole `UNITS`, and stands for exp(-i 2π (k·r + Δf τ)). A node
holds the three slots that a pulse mixes: F(key), conj F(-key) and Z(key). The first node of each pulse has
the key 0. Amplitudes are kept for many lanes, each a class of spins at one position in its voxel.
"""

from typing import NamedTuple

import numpy as np

UNITS = np.array([1e-10, 1e-7, 1e-7, 1e-7])
"""The step of a key: s, then 1/m."""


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
