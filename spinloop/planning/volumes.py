"""Maps on a grid, read at a few places."""

from dataclasses import dataclass

import numpy as np
from numba import njit

from spinloop.kernels import FAST

_OWN_BLUR = 1 / 4  # The variance, in cells², that a cell's width and linear interpolation give together.


@dataclass(frozen=True, eq=False)
class Volume:
    """`values` (x, y, z, channel) times `unit`, in cells of `step` (3) from the one at `origin` (3) on.

    They are linear between the cells' centres, and beyond the grid they keep the value at its edge.
    """

    values: np.ndarray
    origin: np.ndarray
    step: np.ndarray
    unit: float = 1.0

    def at(self, places: np.ndarray) -> np.ndarray:
        """(place, channel)."""
        return self._mean(places, np.zeros((1, 3)))

    def in_boxes(self, centres: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """(box, channel): the means in boxes whose three edges are the rows of `edges`.

        The points in a box lie closer together than it is wide, by as much as the grid blurs already.
        """
        cells = np.linalg.norm(edges / self.step, axis=1)
        variances = np.maximum(1 / 12 - _OWN_BLUR / cells**2, 0)
        counts = np.where(variances > 0, np.clip(np.ceil(cells / 1.5), 2, 4), 1).astype(int)
        along = [np.arange(count) - (count - 1) / 2 for count in counts]
        along = [own * np.sqrt(variance / (own.var() or 1)) for own, variance in zip(along, variances, strict=True)]
        return self._mean(centres, np.stack(np.meshgrid(*along), axis=-1).reshape(-1, 3) @ edges)

    def _mean(self, places: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        index = np.ascontiguousarray((places - self.origin) / self.step)
        return _sums(np.asarray(self.values), index, offsets / self.step) * np.float32(self.unit / len(offsets))


@njit(**FAST)
def _sums(values: np.ndarray, index: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    out = np.zeros((len(index), values.shape[3]), np.float32)
    cells, weights = np.empty((3, 2), np.int64), np.empty((3, 2), np.float32)
    for point in range(len(index)):
        for offset in offsets:
            for axis in range(3):
                last = values.shape[axis] - 1
                place = min(max(index[point, axis] + offset[axis], 0.0), last)
                cells[axis, 0] = int(place)
                cells[axis, 1] = min(int(place) + 1, last)
                weights[axis, 1] = place - int(place)
                weights[axis, 0] = 1 - weights[axis, 1]
            for corner in range(8):
                x, y, z = corner >> 2, corner >> 1 & 1, corner & 1
                weight = weights[0, x] * weights[1, y] * weights[2, z]
                for channel in range(values.shape[3]):
                    out[point, channel] += weight * values[cells[0, x], cells[1, y], cells[2, z], channel]
    return out
