"""Any trajectory, by density-weighted least squares on the NUFFT."""

from collections.abc import Iterator

import numpy as np
import sigpy as sp

from spinloop.formats.layout import Layout
from spinloop.formats.raw import RawData
from spinloop.recon.coils import espirit, own_scale
from spinloop.recon.operators import Nufft, least_squares, nonuniform_sense


def density_weights(k: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The area of k-space that each sample stands for, in cells (Pipe and Menon, MRM 41:179, 1999)."""
    # A triangular window over twice the field of view is a kernel in k-space that is nowhere negative.
    window = np.ones(())
    for n in shape:
        window = np.multiply.outer(window, 1 - np.abs(np.arange(2 * n) - n) / n)
    spread = Nufft((1, *window.shape), 2 * k)
    weights = np.ones(len(k), np.float32)
    for _ in range(12):
        weights /= np.abs(spread(window * spread.H(weights[None])))[0] * 2 ** len(shape)
    return weights


class NonCartesian:
    """Minimises ‖√w (A x - y)‖² + damping ‖x‖², for each coil alone or through ESPIRiT maps."""

    undersampled = False

    def __init__(self, raw: RawData, layout: Layout, white: np.ndarray, damping: float, iterations: int) -> None:
        self.raw, self.layout, self.white, self.damping, self.iterations = (
            raw,
            layout,
            white,
            damping,
            iterations,
        )
        self.shape = tuple(layout.geometry.matrix[: layout.geometry.dimensions].tolist())
        self._weights = np.zeros((0, len(self.shape))), np.zeros(0)
        self._maps: dict[int, np.ndarray] = {}

    def _image(self, adcs: np.ndarray, number: int, sense: bool) -> np.ndarray:
        g = self.layout.geometry
        if not len(adcs):
            return np.zeros(g.matrix, np.float32)
        k = (self.layout.trajectory.k(adcs) @ g.axes.T * g.fov)[:, : g.dimensions]
        inside = (np.abs(k) <= np.array(self.shape) / 2 + 0.01).all(axis=1)
        k = k[inside]
        if k.shape != self._weights[0].shape or not np.allclose(k, self._weights[0], atol=1e-3):
            self._weights = k, np.sqrt(density_weights(k, self.shape))
        root = self._weights[1]
        data = self.raw.read(adcs)[:, inside] * root
        weigh = sp.linop.Multiply(data.shape, root)
        if sense:
            data = self.white @ data
        if not sense or number not in self._maps:
            images = least_squares(weigh * Nufft((len(data), *self.shape), k), data, self.damping, self.iterations)
        if sense:
            if number not in self._maps:
                self._maps[number] = espirit(sp.fft(images, axes=range(1, images.ndim)), 24 if g.dimensions < 3 else 12)
            maps = self._maps[number]
            image = least_squares(weigh * nonuniform_sense(maps, k), data, self.damping, self.iterations) * own_scale(
                maps, self.white
            )
        else:
            image = images[0] if len(images) == 1 else np.linalg.norm(images, axis=0)
        return image.reshape(g.matrix) / np.float32(np.prod(g.voxel_size) * 1e9 * np.sqrt(np.prod(self.shape)))

    def chunks(self, sense: bool) -> Iterator[np.ndarray]:
        layout, slices = self.layout, len(self.layout.geometry.positions)
        for part in layout.geometry.chunks(layout.volumes):
            numbers = range(part.start * slices, part.stop * slices)
            yield layout.geometry.stack([self._image(layout.images[n], n % slices, sense) for n in numbers])
