"""Any trajectory, by density-weighted least squares on the NUFFT."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import sigpy as sp

from spinloop.data.raw import RawData
from spinloop.errors import InputError
from spinloop.kspace.record import Layout
from spinloop.recon.calibration.espirit import espirit, own_scale
from spinloop.recon.epi.autofocus import STEP, Focus, autofocus, radial_delay
from spinloop.recon.interpolation import refined
from spinloop.recon.methods.options import Options
from spinloop.recon.operators.fourier import Nufft
from spinloop.recon.operators.sense import NonuniformSense
from spinloop.recon.solvers.iterative import least_squares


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

    def __init__(self, raw: RawData, layout: Layout, white: np.ndarray, options: Options) -> None:
        g = layout.geometry
        for key in ("reference", "field_map", "navigators", "phase_reference", "partial_fourier"):
            if getattr(options, key) != Options.model_fields[key].default:
                raise InputError(f"The setting '{key}' is for Cartesian scans, and {raw.timeline.name} is none.")
        self.raw, self.layout, self.white = raw, layout, white
        self.damping, self.iterations = options.damping, options.iterations
        self.shape, self._factors = tuple(g.matrix[: g.dimensions].tolist()), options.factors(g)
        self.geometry, self.notes = replace(g, matrix=g.matrix * self._factors), dict[str, float]()
        self._weights = np.zeros((0, len(self.shape))), np.zeros(0)
        self._maps: dict[int, np.ndarray] = {}
        self._focus = Focus(options.gradient_delay or 0.0)
        if options.ghost_correction and options.gradient_delay is None and g.dimensions == 2:
            middle = layout.images[len(g.positions) // 2 :]
            self._estimate(next(filter(len, middle)))

    def _k(self, adcs: np.ndarray, delay: float) -> np.ndarray:
        """In cells."""
        g = self.layout.geometry
        return (self.layout.trajectory.k(adcs, delay) @ g.axes.T * g.fov)[:, : g.dimensions]

    def _velocity(self, adcs: np.ndarray) -> np.ndarray:
        return (self._k(adcs, -1e-7) - self._k(adcs, 1e-7)) / 2e-7

    def _estimate(self, adcs: np.ndarray) -> None:
        """Focus an echo-planar or a radial scan. On other paths a delay cannot be told from off-resonance."""
        velocity, data, k = self._velocity(adcs), self.raw.read(adcs), self._k(adcs, 0)
        speed = np.linalg.norm(velocity, axis=1)
        along = np.abs(velocity) > 0.95 * speed[:, None]
        axis = int(np.argmax(along.mean(axis=0)))
        planar = along[:, axis].mean() > 0.8 and 0.2 < np.mean(velocity[:, axis] < 0) < 0.8
        if planar:
            self._axis, reverse = axis, velocity[:, axis] < 0
            inside = (np.abs(k) <= np.array(self.shape) / 2).all(axis=1)
            samples, reverse = data[:, inside] * density_weights(k[inside], self.shape), reverse[inside]

            def halves(delay: float) -> tuple[np.ndarray, np.ndarray]:
                back = Nufft((len(data), *self.shape), self._k(adcs, delay)[inside]).H
                return back(samples * ~reverse).swapaxes(1, 1 + axis), back(samples * reverse).swapaxes(1, 1 + axis)

            self._focus = autofocus(halves, STEP / speed.max(), 0)
        elif np.all(np.abs(k[:, 0] * velocity[:, 1] - k[:, 1] * velocity[:, 0]) <= 0.1 * speed):
            self._focus = Focus(radial_delay(k, velocity, data))
        else:
            return
        self.notes = {"gradient_delay": self._focus.delay}

    def _image(self, adcs: np.ndarray, number: int, sense: bool) -> np.ndarray:
        g = self.layout.geometry
        if not len(adcs):
            return np.zeros(self.geometry.matrix, np.float32)
        k = self._k(adcs, self._focus.delay)
        inside = (np.abs(k) <= np.array(self.shape) / 2 + 0.01).all(axis=1)
        k = k[inside]
        if k.shape != self._weights[0].shape or not np.allclose(k, self._weights[0], atol=1e-3):
            self._weights = k, np.sqrt(density_weights(k, self.shape))
        root = self._weights[1]
        data = self.raw.read(adcs)[:, inside] * root
        if phase := np.mean(self._focus.phase):
            data = (data * np.exp(-1j * phase * np.sign(self._velocity(adcs)[inside, self._axis]))).astype(np.complex64)
        if sense:
            data = self.white @ data
        if not sense or number not in self._maps:
            each = NonuniformSense((len(data), *self.shape), k, root)
            images = least_squares(each, data, self.damping, self.iterations)
        if sense:
            if number not in self._maps:
                self._maps[number] = espirit(sp.fft(images, axes=range(1, images.ndim)), 24 if g.dimensions < 3 else 12)
            maps = self._maps[number]
            image = least_squares(NonuniformSense(maps, k, root), data, self.damping, self.iterations)
            images = image[None] * own_scale(maps, self.white)
        images = refined(images.reshape(-1, *g.matrix), self._factors)
        image = images[0] if len(images) == 1 else np.linalg.norm(images, axis=0)
        return image / np.float32(np.prod(g.voxel_size) * 1e9 * np.sqrt(np.prod(self.shape)))

    def chunks(self, sense: bool) -> Iterator[np.ndarray]:
        layout, slices = self.layout, len(self.layout.geometry.positions)
        for part in self.geometry.chunks(layout.volumes):
            numbers = range(part.start * slices, part.stop * slices)
            yield self.geometry.stack([self._image(layout.images[n], n % slices, sense) for n in numbers])
