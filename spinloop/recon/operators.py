"""Encoding operators, as sigpy Linops. Voxel i of n is at i - n // 2, and k is in cycles per field of view."""

from collections.abc import Callable

import finufft
import numpy as np
import sigpy as sp

from spinloop.parallel import FFT_PLANNING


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


def cartesian_sense(maps: np.ndarray, mask: np.ndarray) -> sp.linop.Linop:
    """From an image (x, y, z) to lines (coil, x, ky, kz): `mask` (ky, kz) times the FFT of `maps` times it."""
    fourier = sp.linop.FFT(maps.shape, axes=(-2, -1) if maps.shape[-1] > 1 else (-2,))
    return sp.linop.Multiply(maps.shape, mask.astype(np.float32)) * fourier * sp.linop.Multiply(maps.shape[1:], maps)


def nonuniform_sense(maps: np.ndarray, k: np.ndarray) -> sp.linop.Linop:
    """From an image to samples (coil, sample) at `k`, through `maps` (coil, …)."""
    return Nufft(maps.shape, k) * sp.linop.Multiply(maps.shape[1:], maps)


def least_squares(operator: sp.linop.Linop, data: np.ndarray, damping: float, iterations: int) -> np.ndarray:
    """argmin ‖A x - y‖² + damping ‖x‖², by conjugate gradients from zero."""
    right = operator.H(data).astype(np.complex64)
    normal = operator.H * operator + damping * sp.linop.Identity(operator.ishape)
    solver = sp.alg.ConjugateGradient(
        normal, right, np.zeros_like(right), max_iter=iterations, tol=1e-5 * np.linalg.norm(right)
    )
    while not solver.done():
        solver.update()
    return solver.x
