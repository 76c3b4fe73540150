"""Polynomial interpolation in many dimensions on sparse grids of Leja points.

Each multi-index adds one point and one Newton polynomial, so a grid grows where it is needed and keeps what
it has (Chkifa, Cohen and Schwab, Found Comput Math 14:601, 2014).
"""

from collections.abc import Iterable, Iterator

import numpy as np
from numba import njit

from spinloop.kernels import FAST

Index = tuple[int, ...]
_CANDIDATES, _FEW = 512, 6


class Axis:
    """Leja points across the range of `values`, starting near the mean of the `typical` ones.

    If there are only a few distinct values, the points are among them.
    """

    def __init__(self, values: np.ndarray, typical: np.ndarray | None = None) -> None:
        low, high = values.min(), values.max()
        few = np.unique(values[:: max(len(values) // 64, 1)])
        if high - low <= 1e-9 * max(-low, high):
            self._candidates = np.array([low])
        elif len(few) <= _FEW and len(few := np.unique(values)) <= _FEW:
            self._candidates = few
        else:
            self._candidates = low + (high - low) * np.sin(np.linspace(0, np.pi / 2, _CANDIDATES)) ** 2
        mean = np.mean(values if typical is None else typical)
        self.points = [float(self._candidates[np.argmin(np.abs(self._candidates - mean))])]
        self._scales: list[float] = []
        self._product = np.ones(len(self._candidates))

    def reaches(self, degree: int) -> bool:
        """Whether a point of this degree exists; none does once the points are all the values."""
        while len(self.points) <= degree < len(self._candidates):
            product = self._product * (self._candidates - self.points[-1])
            best = np.argmax(np.abs(product))
            self.points.append(float(self._candidates[best]))
            self._scales.append(1 / product[best])
            self._product = product / product[best]
        return degree < len(self.points)

    def factor(self, degree: int) -> tuple[float, float]:
        """p and s in (x - p) · s, which turns the polynomial before into that of this degree.

        Each is 0 at the earlier points, 1 at its own, and at most 1 in the range.
        """
        return self.points[degree - 1], self._scales[degree - 1]


@njit(**FAST)
def _fill_basis(x: np.ndarray, recipe: np.ndarray, out: np.ndarray) -> None:
    out[0] = 1
    for row, (below, axis, point, scale) in enumerate(recipe, 1):
        source, values, target = out[int(below)], x[int(axis)], out[row]
        for i in range(len(target)):
            target[i] = source[i] * ((values[i] - np.float32(point)) * np.float32(scale))


class SparseGrid:
    """A set of multi-indices that holds, with each, all those below it."""

    def __init__(self, axes: list[Axis]) -> None:
        self.axes = axes
        self.indices: list[Index] = [(0,) * len(axes)]
        self._opened: set[Index] = set()
        self._steps = np.zeros((0, 4))

    def __len__(self) -> int:
        return len(self.indices)

    def _neighbours(self, index: Index, step: int) -> Iterator[tuple[int, Index]]:
        for axis, degree in enumerate(index):
            if degree + step >= 0:
                yield axis, (*index[:axis], degree + step, *index[axis + 1 :])

    def open(self, indices: Iterable[Index]) -> list[Index]:
        """Mark `indices` and all below them as worth refining; returns the new ones that rest only on such."""
        waiting, fresh = [index for index in indices if index not in self._opened], []
        while waiting:
            index = waiting.pop()
            if index not in self._opened:
                self._opened.add(index)
                fresh.append(index)
                waiting += [below for _, below in self._neighbours(index, -1)]
        found = {
            new
            for index in fresh
            for axis, new in self._neighbours(index, 1)
            if self.axes[axis].reaches(new[axis])
            and all(below in self._opened for _, below in self._neighbours(new, -1))
        }
        return sorted(found, key=lambda index: (sum(index), index))

    def opened(self) -> "SparseGrid":
        """The grid of those indices alone that were worth refining."""
        grid = SparseGrid(self.axes)
        grid.add([index for index in self.indices[1:] if index in self._opened])
        return grid

    def add(self, indices: list[Index]) -> None:
        self.indices += indices

    def points(self, start: int = 0) -> np.ndarray:
        """(dimension, point) of the indices from number `start` on."""
        degrees = np.array(self.indices[start:]).T
        return np.array([np.take(axis.points, row) for axis, row in zip(self.axes, degrees, strict=True)])

    def basis(self, x: list[np.ndarray] | np.ndarray, start: int = 0) -> np.ndarray:
        """The polynomials (index, point) from number `start` on, at `x` (dimension, point)."""
        values = np.array(x)
        out = np.empty((len(self), values.shape[1]), np.complex64 if np.iscomplexobj(values) else np.float32)
        # Counted from a point of the grid, the values lose nothing in single precision.
        values = (values - np.array([[axis.points[0]] for axis in self.axes])).astype(out.dtype)
        _fill_basis(np.ascontiguousarray(values), self._recipe(), out)
        return out[start:]

    def _recipe(self) -> np.ndarray:
        """For each index after the first: one below it, the axis between them, and that axis's `factor`."""
        if len(self._steps) != len(self) - 1:
            places, steps = {index: place for place, index in enumerate(self.indices)}, []
            for index in self.indices[1:]:
                number, below = next(self._neighbours(index, -1))
                point, scale = self.axes[number].factor(index[number])
                steps.append((places[below], number, point - self.axes[number].points[0], scale))
            self._steps = np.array(steps)
        return self._steps
