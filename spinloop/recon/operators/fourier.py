"""Fourier transforms to any samples, and what every operator needs."""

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


class Normal(sp.linop.Linop):
    """Aᴴ A of an operator on images of this `shape`, which the function `apply` computes."""

    def __init__(self, shape: list[int], apply: Callable[[np.ndarray], np.ndarray]) -> None:
        self._apply = apply
        super().__init__(shape, shape)

    def _adjoint_linop(self) -> "Normal":
        return self
