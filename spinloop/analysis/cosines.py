"""A series in the cosine basis, where stationary noise is nearly independent from one coefficient to the next."""

from functools import cached_property

import numpy as np
from scipy.fft import dct

from spinloop.analysis.design import Design

_FEWEST, _MOST = 256, 2048  # Coefficients that are kept one by one.
_HELD_FRAMES = 512
_BAND_RATIO = 1.12  # Within such a band, a spectrum that falls as 1/f⁴ stays within a quarter of its mean.


class Bands:
    """Bands of frequency for a `design`. The first `count` cosines are resolved, and the rest are one last band.

    They reach twice as high as the conditions' regressors do. Frames are taken as evenly spaced.
    """

    def __init__(self, design: Design) -> None:
        x, self.frames = design.matrix, len(design.matrix)
        spectra = dct(x, axis=0, norm="ortho")
        energy = spectra[1:, : design.width] ** 2
        reach = np.searchsorted(np.cumsum(np.sum(energy / (energy.sum(axis=0) + 1e-300), axis=1)), 0.99 * design.width)
        self.count = min(self.frames, int(np.clip(2 * reach, _FEWEST, _MOST)))
        self.regressors, self._gram = spectra[: self.count], x.T @ x
        starts = [0]
        while (following := max(round(starts[-1] * _BAND_RATIO), starts[-1] + 1)) < self.count:
            starts.append(following)
        self.starts = np.array(starts + [self.count] * (self.count < self.frames))
        self.sizes = np.diff(self.starts, append=self.frames)

    def __len__(self) -> int:
        return len(self.starts)

    def sums(self, values: np.ndarray, total: np.ndarray | float) -> np.ndarray:
        """(band, …) from `values` (cosine, …) of the resolved cosines, and their `total` over all cosines."""
        sums = np.add.reduceat(values, self.starts[self.starts < self.count])
        return np.concatenate([sums, np.maximum(total - sums.sum(axis=0, keepdims=True), 0)])[: len(self)]

    def spread(self, values: np.ndarray) -> np.ndarray:
        """The value of its band for each resolved cosine."""
        return np.repeat(values, self.sizes)[: self.count]

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """X' W X, for the `weights` of the bands."""
        last = weights[-1] * (self.count < self.frames)
        return last * self._gram + self.regressors.T * (self.spread(weights) - last) @ self.regressors

    def energies(self, mixes: np.ndarray) -> np.ndarray:
        """Of the regressors times `mixes` (regressor, …), in each band."""
        return self.sums(np.sum((self.regressors @ mixes) ** 2, axis=1), np.sum(mixes * (self._gram @ mixes)))

    @cached_property
    def leakage(self) -> np.ndarray:
        """(band, band): the residuals' energy in one that noise of unit spectrum in the other leaves.

        The sum of a row is that band's degrees of freedom.
        """
        residual = np.eye(self.count) - self.regressors @ np.linalg.solve(self._gram, self.regressors.T)
        return self.sums(self.sums(residual**2, np.diag(residual)).T, self.freedom)

    @cached_property
    def freedom(self) -> np.ndarray:
        taken = np.sum(self.regressors * np.linalg.solve(self._gram, self.regressors.T).T, axis=1)
        return np.maximum(self.sizes - self.sums(taken, len(self._gram)), 0)

    @cached_property
    def orders(self) -> np.ndarray:
        """(band, sample): orders of the cosines, spread evenly over each band."""
        return self.starts[:, None] + np.floor(np.outer(self.sizes, (np.arange(16) + 0.5) / 16))


class Cosines:
    """The resolved coefficients of frames that come in order. Memory does not grow with their number."""

    def __init__(self, bands: Bands, first: np.ndarray) -> None:
        self._bands, self._first, self._done, self._waiting = bands, first, 0, list[np.ndarray]()
        self._sums: np.ndarray | None = None

    def add(self, frames: np.ndarray) -> None:
        """`frames` is (frame, voxel). Single precision is enough for their change from the first."""
        self._waiting.append((frames - self._first).astype(np.complex64 if np.iscomplexobj(frames) else np.float32))
        held, total = sum(map(len, self._waiting)), self._bands.frames
        if held >= _HELD_FRAMES or self._done + held == total:
            angles = np.pi / total * np.outer(np.arange(self._bands.count), self._done + np.arange(held) + 0.5)
            part = (np.sqrt(2 / total) * np.cos(angles)).astype(np.float32) @ np.concatenate(self._waiting)
            self._sums = part if self._sums is None else np.add(self._sums, part, out=self._sums)
            self._done, self._waiting = self._done + held, []

    def values(self) -> np.ndarray:
        """(cosine, voxel), in the orthonormal basis."""
        assert self._sums is not None
        values = self._sums.astype(self._first.dtype)
        values[0] = values[0] / np.sqrt(2) + self._first * np.sqrt(self._bands.frames)
        return values
