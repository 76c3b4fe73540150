"""Polynomial interpolation in many dimensions on sparse grids of Leja points.

Each multi-index adds one point and one Newton polynomial, so a grid grows where it is needed and keeps what
it has (Chkifa, Cohen and Schwab, Found Comput Math 14:601, 2014).
"""

from collections.abc import Iterable, Iterator

import numpy as np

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

    def polynomials(self, x: np.ndarray, degree: int) -> np.ndarray:
        """(degree + 1, x): each is 0 at the earlier points, 1 at its own, and at most 1 in the range."""
        out = np.ones((degree + 1, len(x)), np.complex64 if np.iscomplexobj(x) else np.float32)
        for n in range(degree):
            np.multiply(out[n], (x - self.points[n]) * self._scales[n], out=out[n + 1], casting="same_kind")
        return out


class SparseGrid:
    """A set of multi-indices that holds, with each, all those below it."""

    def __init__(self, axes: list[Axis]) -> None:
        self.axes = axes
        self.indices: list[Index] = [(0,) * len(axes)]
        self._opened: set[Index] = set()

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

    def add(self, indices: list[Index]) -> None:
        self.indices += indices

    def points(self, start: int = 0) -> np.ndarray:
        """(dimension, point) of the indices from number `start` on."""
        degrees = np.array(self.indices[start:]).T
        return np.array([np.take(axis.points, row) for axis, row in zip(self.axes, degrees, strict=True)])

    def basis(self, x: list[np.ndarray] | np.ndarray, start: int = 0) -> np.ndarray:
        """The polynomials (index, point) from number `start` on, at `x` (dimension, point)."""
        degrees = np.array(self.indices[start:]).T
        out = np.ones((degrees.shape[1], len(x[0])), np.complex64 if any(map(np.iscomplexobj, x)) else np.float32)
        for axis, row, values in zip(self.axes, degrees, x, strict=True):
            if row.any():
                out *= axis.polynomials(values, row.max())[row]
        return out

    def cardinal(self, x: np.ndarray) -> np.ndarray:
        """Weights (grid point, point) that interpolate values on the grid to `x`."""
        return np.linalg.solve(self.basis(self.points()).astype(float), self.basis(x))
