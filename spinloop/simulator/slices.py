"""Gives each slice the signal that belongs to it, under a coil array's root sum of squares."""

import numpy as np

from spinloop.data.geometry import Geometry
from spinloop.kspace.record import KSpace
from spinloop.phantoms.coils import Coils


class SliceCoils:
    """The root sum of squares of `coils`, as one coil, for images of `kspace` on `grid`.

    Where that parts slices that are excited together, each takes the magnetisation that lies nearest to it. There is
    then one coil for each layer between those borders, and they blend over a `voxel` (x, y, z) of the phantom.
    """

    def __init__(self, coils: Coils, kspace: KSpace, grid: Geometry, voxel: np.ndarray) -> None:
        places, parted = grid.positions, len(grid.positions) > len(kspace.packets)
        self.packets = kspace.packets if parted else list(np.arange(len(kspace.packets))[:, None])
        self._coils, self._normal, self._width = coils, grid.axes[2], np.abs(grid.axes[2]) @ voxel
        halfway = [(places[own[1:]] + places[own[:-1]]) / 2 for own in self.packets]
        self._borders = np.unique(np.concatenate(halfway).round(7))
        self.noise_covariance = np.eye(len(self._borders) + 1)
        nearest = [np.searchsorted(own.round(7), np.append(self._borders, np.inf)) for own in halfway]
        self._gather = [
            (own == np.arange(len(bands))[:, None]).astype(np.float32)
            for own, bands in zip(nearest, self.packets, strict=True)
        ]

    def sensitivities(self, positions: np.ndarray) -> np.ndarray:
        above = np.clip(((positions @ self._normal)[:, None] - self._borders) / self._width + 0.5, 0, 1)
        shares = -np.diff(above, prepend=1, append=0)
        return (np.linalg.norm(self._coils.sensitivities(positions), axis=1, keepdims=True) * shares).astype(
            np.complex64
        )

    def bands(self, signal: np.ndarray, packet: int) -> np.ndarray:
        """(band, sample) from the `signal` (coil, sample) of a packet."""
        return self._gather[packet] @ signal
