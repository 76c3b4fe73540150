"""Points in columns across a readout, and in patches so small that a few virtual coils stand for the array."""

from dataclasses import dataclass

import numpy as np
from numba import njit

from spinloop.kernels import BARE, FAST
from spinloop.simulator.numerics import scattered
from spinloop.simulator.pathway.encoding.points import Points

_RUN = 192  # Points of one column in one patch, that make a matrix product efficient.
_LONGEST_RUN = 384  # Such a run's matrices stay in the cache.
_SMALLEST_EDGE = 8  # Voxels.
_SAMPLE = 64  # Points of a patch, from which its virtual coils are found.


@dataclass(frozen=True, eq=False)
class Patches:
    """Each point's `column`, which lies at one of the `places` along the readout, and its `patch`.

    `sample` (patch, number) holds some points of each, `virtual` (patch, virtual coil, coil) its virtual coils, and
    `powers` how much each of those receives.
    """

    column: np.ndarray
    places: np.ndarray
    patch: np.ndarray
    sample: np.ndarray
    virtual: np.ndarray
    powers: np.ndarray

    def runs(self, label: np.ndarray) -> tuple[np.ndarray, ...]:
        """The points in an order by column, and then by `label`, cut into runs in which both are the same.

        Also returns the first run of each column, and the first point of each run, each followed by the total.
        """
        order = _sorted(self.column, _sorted(label, np.arange(len(label), dtype=np.int32)))
        starts = _runs(order, self.column, label)
        return order, np.searchsorted(self.column[order[starts[:-1]]], np.arange(len(self.places) + 1)), starts


def patches_of(points: Points, direction: np.ndarray) -> Patches:
    """For a readout along the unit vector `direction`. The result is kept with the points."""
    if (key := (direction.round(9) + 0.0).tobytes()) not in points.cache:
        points.cache[key] = _patches(points, direction)
    return points.cache[key]


def _patches(points: Points, direction: np.ndarray) -> Patches:
    axis = int(np.argmax(np.abs(direction)))
    width = abs(direction[axis]) * points.size[axis]
    if np.count_nonzero(direction * points.ranges[:3]) > 1:
        # Points lie off their column, which costs segments. Narrower columns save those, if they stay well filled.
        width /= np.clip(len(points) // (2 * _RUN * points.shape[axis]), 1, 2)
    column = np.rint(direction / width @ points.features[:3]).astype(np.int32)
    lowest = column.min()
    column -= lowest
    middle, edge = points.index[:, column == np.argmax(np.bincount(column))], _SMALLEST_EDGE * points.size.min()

    def patch_numbers(index: np.ndarray) -> np.ndarray:
        cells = (index * (points.size / edge).astype(np.float32)[:, None]).astype(np.int32)
        counts = (points.shape * points.size / edge).astype(np.int32) + 1
        return (cells[0] * counts[1] + cells[1]) * counts[2] + cells[2]

    while (count := len(np.unique(patch_numbers(middle)))) > 1 and middle.shape[1] < _RUN * count:
        edge *= 1.25
    patch = patch_numbers(points.index)
    counts = np.bincount(patch)
    patch, counts = (np.cumsum(counts > 0, dtype=np.int32) - 1)[patch], counts[counts > 0]
    by_patch = _sorted(patch, np.arange(len(points), dtype=np.int32))
    sample = by_patch[(np.cumsum(counts) - counts)[:, None] + scattered(_SAMPLE, counts[:, None])]
    virtual, powers = virtual_coils(points.coils[points.voxel[sample]])
    # A sample of a patch with rough maps may miss some of their directions, so none counts as quite empty.
    powers = np.maximum(powers, powers[:, : _SAMPLE // 2][:, -1:])
    present = np.bincount(column) > 0
    column, places = (np.cumsum(present, dtype=np.int32) - 1)[column], (np.flatnonzero(present) + lowest) * width
    return Patches(column, places, patch, sample, virtual, powers)


def virtual_coils(maps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal rows (…, virtual coil, coil) that span `maps` (…, point, coil), strongest first, and their powers."""
    wide = maps.astype(complex)
    powers, vectors = np.linalg.eigh(wide.swapaxes(-1, -2) @ wide.conj())
    return np.ascontiguousarray(vectors.swapaxes(-1, -2)[..., ::-1, :], np.complex64), powers[..., ::-1].clip(0)


def _sorted(keys: np.ndarray, items: np.ndarray) -> np.ndarray:
    """`items` in the order of their `keys`, by counting."""
    out = np.empty_like(items)
    _deal(keys, items, np.zeros(keys.max() + 2, np.int64), out)
    return out


@njit(**BARE)
def _deal(keys: np.ndarray, items: np.ndarray, ends: np.ndarray, out: np.ndarray) -> None:
    for key in keys:
        ends[key + 1] += 1
    for key in range(1, len(ends)):
        ends[key] += ends[key - 1]
    for item in items:
        out[ends[keys[item]]] = item
        ends[keys[item]] += 1


@njit(**FAST)
def _runs(order: np.ndarray, column: np.ndarray, patch: np.ndarray) -> np.ndarray:
    starts = [0]
    for i in range(1, len(order)):
        a, b = order[i - 1], order[i]
        if column[a] != column[b] or patch[a] != patch[b] or i - starts[-1] >= _LONGEST_RUN:
            starts.append(i)
    starts.append(len(order))
    return np.array(starts)
