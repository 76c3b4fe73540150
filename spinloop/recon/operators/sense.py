"""SENSE operators whose normal operator is a convolution."""

from functools import cached_property

import numpy as np
import sigpy as sp
from scipy import fft

from spinloop.parallel import free_threads, spans, thread_map
from spinloop.recon.operators.fourier import Normal, Nufft


class CartesianSense(sp.linop.Compose):
    """From an image (x, y, z) to lines (coil, x, ky, kz): `mask` (ky, kz) times the FFT of `maps` times it."""

    def __init__(self, maps: np.ndarray, mask: np.ndarray) -> None:
        self._maps, self._mask = maps, fft.ifftshift(mask).astype(np.float32)
        self._axes = (-2, -1) if maps.shape[-1] > 1 else (-2,)
        fourier, read = sp.linop.FFT(maps.shape, self._axes), sp.linop.Multiply(maps.shape, mask.astype(np.float32))
        super().__init__([read, fourier, sp.linop.Multiply(maps.shape[1:], maps)])

    def _normal_linop(self) -> Normal:
        """A circular convolution needs no shifts, and a few columns at a time stay in the cache."""
        maps, conjugate = self._maps, self._maps.conj()

        def apply(image: np.ndarray) -> np.ndarray:
            def columns(part: slice) -> np.ndarray:
                lines = fft.fftn(maps[:, part] * image[part], axes=self._axes, overwrite_x=True)
                lines *= self._mask
                lines = fft.ifftn(lines, axes=self._axes, overwrite_x=True)
                lines *= conjugate[:, part]
                return lines.sum(axis=0)

            return np.concatenate(thread_map(columns, spans(len(image), 2**16 // maps[:, 0].size)))

        return Normal(self.ishape, apply)


class NonuniformSense(sp.linop.Compose):
    """From an image to samples (coil, sample) at `k` times `weights`, through `maps` (coil, …).

    With a shape in place of maps, each coil has an image of its own.
    """

    def __init__(self, maps: np.ndarray | tuple[int, ...], k: np.ndarray, weights: np.ndarray) -> None:
        self._maps = None if isinstance(maps, tuple) else maps
        self._shape = maps if isinstance(maps, tuple) else maps.shape
        self._k, self._weights, fourier = k, weights, Nufft(self._shape, k)
        coils = [] if self._maps is None else [sp.linop.Multiply(self._shape[1:], maps)]
        super().__init__([sp.linop.Multiply(fourier.oshape, weights), fourier, *coils])

    @cached_property
    def _kernel(self) -> np.ndarray:
        """The transfer function on a grid twice as wide, where the point spread does not wrap (Toeplitz embedding)."""
        wide = tuple(2 * n for n in self._shape[1:])
        spread = Nufft((1, *wide), 2 * self._k).H(self._weights[None] ** 2)[0]
        return (fft.fftn(fft.ifftshift(spread)).real * np.sqrt(np.prod(wide)) / np.prod(self._shape[1:])).astype("f4")

    def _convolved(self, image: np.ndarray) -> np.ndarray:
        """One axis at a time, so that no row of padding is transformed."""
        for axis, n in enumerate(self._shape[1:]):
            image = fft.fft(image, 2 * n, axis, overwrite_x=True)
        image *= self._kernel
        for axis, n in reversed(list(enumerate(self._shape[1:]))):
            image = fft.ifft(image, axis=axis, overwrite_x=True)[(slice(None),) * axis + (slice(n),)]
        return image

    def _normal_linop(self) -> Normal:
        maps, coils = self._maps, self._shape[0]

        def apply(image: np.ndarray) -> np.ndarray:
            if maps is None:
                return np.array(thread_map(self._convolved, image))

            def some(part: slice) -> np.ndarray:
                return np.sum([own.conj() * self._convolved(own * image) for own in maps[part]], axis=0)

            return np.sum(thread_map(some, spans(coils, min(-(-coils // free_threads()), 4))), axis=0)

        return Normal(self.ishape, apply)
