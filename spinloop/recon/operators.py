"""Encoding operators, as sigpy Linops. Voxel i of n is at i - n // 2, and k is in cycles per field of view."""

from collections.abc import Callable
from functools import cached_property

import finufft
import numpy as np
import sigpy as sp
from scipy import fft

from spinloop.parallel import FFT_PLANNING, free_threads, serial, spans, thread_map


class Nufft(sp.linop.Linop):
    """y[batch, s] = Σ x[batch, r] exp(-i 2π k[s]·r / n) / √N, to 1e-5, for `k` (sample, axis)."""

    def __init__(self, shape: tuple[int, ...], k: np.ndarray) -> None:
        cycles = k / shape[1:]
        self._angles = [np.ascontiguousarray(2 * np.pi * (c - np.rint(c))) for c in cycles.T]
        self._scale = np.float32(np.prod(shape[1:]) ** -0.5)
        super().__init__((shape[0], len(k)), shape)
        with FFT_PLANNING:
            self._plans = [
                finufft.Plan(kind, shape[1:], shape[0], 1e-5, sign, "complex128", nthreads=1)
                for kind, sign in ((2, -1), (1, 1))
            ]
            for plan in self._plans:
                plan.setpts(*self._angles)

    def transform(self, values: np.ndarray, adjoint: bool) -> np.ndarray:
        result = self._plans[adjoint].execute(np.ascontiguousarray(values, np.complex128))
        return result.reshape(self.ishape if adjoint else self.oshape).astype(np.complex64) * self._scale

    def _apply(self, image: np.ndarray) -> np.ndarray:
        return self.transform(image, False)

    def _adjoint_linop(self) -> "Adjoint":
        return Adjoint(self, lambda samples: self.transform(samples, True))


class Adjoint(sp.linop.Linop):
    """The adjoint of `forward`, which the function `apply` computes."""

    def __init__(self, forward: sp.linop.Linop, apply: Callable[[np.ndarray], np.ndarray]) -> None:
        self._forward, self._apply = forward, apply
        super().__init__(forward.ishape, forward.oshape)

    def _adjoint_linop(self) -> sp.linop.Linop:
        return self._forward


class Normal(sp.linop.Linop):
    """Aᴴ A of an operator on images of this `shape`, which the function `apply` computes."""

    def __init__(self, shape: list[int], apply: Callable[[np.ndarray], np.ndarray]) -> None:
        self._apply = apply
        super().__init__(shape, shape)

    def _adjoint_linop(self) -> "Normal":
        return self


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


@serial()
def least_squares(operator: sp.linop.Linop, data: np.ndarray, damping: float, iterations: int) -> np.ndarray:
    """argmin ‖A x - y‖² + damping ‖x‖², by conjugate gradients from zero."""
    right = operator.H(data).astype(np.complex64)
    normal = operator.N + damping * sp.linop.Identity(operator.ishape)
    solver = sp.alg.ConjugateGradient(
        normal, right, np.zeros_like(right), max_iter=iterations, tol=1e-5 * np.linalg.norm(right)
    )
    while not solver.done():
        solver.update()
    return solver.x
