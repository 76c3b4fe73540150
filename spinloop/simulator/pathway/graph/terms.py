"""Pathways in readouts, and the rules by which faint ones are left out."""

from dataclasses import dataclass

import numpy as np
from numba import njit

from spinloop.kernels import FAST
from spinloop.simulator.pathway.graph.structure import Graph, pruned

_BIN_BITS, _INFINITE = 16, 0x7F80  # And the leading bits of infinity.


@dataclass(frozen=True, eq=False)
class Terms:
    """Pathways in readouts. Each has a `readout`, a `key` at the pulse before it, and a `part` of the voxel's integral.

    `state` is its row among the states that the graph reads, and `weight` the signal's norm for amplitude 1.
    """

    readout: np.ndarray
    key: np.ndarray
    part: np.ndarray
    state: np.ndarray
    weight: np.ndarray

    def __len__(self) -> int:
        return len(self.readout)

    def __getitem__(self, rows: np.ndarray) -> "Terms":
        return Terms(self.readout[rows], self.key[rows], self.part[rows], self.state[rows], self.weight[rows])


def smallest(energies: np.ndarray, allowed: float) -> np.ndarray:
    """Marks the smallest `energies` that add up to `allowed` at most."""
    if energies.size > 2**_BIN_BITS:
        return energies < _threshold(np.ascontiguousarray(energies, np.float32).ravel(), allowed)
    ordered = np.sort(energies, axis=None)
    count = np.searchsorted(np.cumsum(ordered, dtype=float), allowed, "right")
    return energies < ordered[count] if count < len(ordered) else np.ones(energies.shape, bool)


@njit(**FAST)
def _threshold(energies: np.ndarray, allowed: float) -> np.float32:
    """As by sorting, to within 1%: a float that is not negative rises with its leading bits."""
    sums, bits = np.zeros(2**_BIN_BITS), energies.view(np.uint32)
    for i in range(len(energies)):
        sums[bits[i] >> (32 - _BIN_BITS)] += max(energies[i], 0)
    first = min(int(np.searchsorted(np.cumsum(sums), allowed, "right")), _INFINITE)
    return np.uint32(first << (32 - _BIN_BITS)).view(np.float32)


def sampled(energies: np.ndarray, count: int) -> np.ndarray | None:
    """For a sample of about `count` items, how many each stands for, and 0 for the others. None if they are few.

    An item's chance goes with its amplitude, and no item has less than half the mean of that.
    """
    if len(energies) < 2 * count:
        return None
    sizes = np.sqrt(energies)
    chance = np.minimum(count / 2 * (sizes / (sizes.sum() + 1e-300) + 1 / len(sizes)), 1)
    return ((np.random.default_rng(0).random(len(chance)) < chance) / chance).astype(np.float32)


def reading(graph: Graph, terms: Terms) -> tuple[Graph, Terms]:
    """The part of `graph` that leads to `terms`, and those with their states in it."""
    read = np.zeros(graph.seen.shape, bool)
    used, terms.state[:] = np.unique(terms.state, return_inverse=True)
    read.flat[np.flatnonzero(graph.seen)[used]] = True
    return pruned(graph, graph.target >= 0, read), terms


@njit(**FAST)
def evened(energies: np.ndarray, names: np.ndarray) -> np.ndarray:
    """`energies` (row, column) as their means over the rows whose hashes `names` end alike.

    A pathway that recurs is then kept in all its frames or in none, and pruning leaves no steps in a time series.
    """
    mask = (1 << int(np.log2(4 * len(names) + 1) + 1)) - 1
    number, rows, used = np.full(mask + 1, -1, np.int32), np.empty(len(names), np.int32), 0
    for row, name in enumerate(names):
        if number[name & mask] < 0:
            number[name & mask], used = used, used + 1
        rows[row] = number[name & mask]
    sums, counts, out = np.zeros((used, energies.shape[1])), np.zeros(used), np.empty(energies.shape, np.float32)
    for row, place in enumerate(rows):
        counts[place] += 1
        for column in range(energies.shape[1]):
            sums[place, column] += energies[row, column]
    for row, place in enumerate(rows):
        for column in range(energies.shape[1]):
            out[row, column] = sums[place, column] / counts[place]
    return out


def expand(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For items that each become `counts` rows: every row's item, and its number within it."""
    item = np.repeat(np.arange(len(counts)), counts)
    return item, np.arange(len(item)) - (np.cumsum(counts) - counts)[item]
