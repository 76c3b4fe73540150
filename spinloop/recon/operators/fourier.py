"""Fourier transforms to any samples, and what every operator needs."""

from collections.abc import Callable

import finufft
import numpy as np
import sigpy as sp
from scipy import fft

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


def on_lattice(k: np.ndarray) -> bool:
    """Whether all of `k` (sample, axis) lie whole cells apart."""
    return bool(np.abs((k - k[:1] + 0.5) % 1 - 0.5).max(initial=0) < 1e-6)


class LatticeFft(sp.linop.Linop):
    """`Nufft` for `k` that is `on_lattice`, by the FFT."""

    def __init__(self, shape: tuple[int, ...], k: np.ndarray) -> None:
        size, offset = np.array(shape[1:]), k[0] - np.rint(k[0])
        places = (np.moveaxis(np.indices(shape[1:]), 0, -1) - size // 2) / size
        self._ramp = np.exp(-2j * np.pi * places @ offset).astype(np.complex64) if offset.any() else np.float32(1)
        whole = np.rint(k - offset).astype(int)
        self._cells = np.ravel_multi_index(tuple(whole.T), shape[1:], mode="wrap")
        self._turn = np.exp(2j * np.pi * whole @ (size // 2 / size)).astype(np.complex64)
        self._axes, self._repeats = tuple(range(1, len(shape))), len(np.unique(self._cells)) < len(k)
        super().__init__((shape[0], len(k)), shape)

    def _apply(self, image: np.ndarray) -> np.ndarray:
        spectrum = fft.fftn(image * self._ramp, axes=self._axes, norm="ortho", overwrite_x=True)
        return np.take(spectrum.reshape(len(image), -1), self._cells, axis=1) * self._turn

    def _back(self, samples: np.ndarray) -> np.ndarray:
        spectrum, values = np.zeros((len(samples), np.prod(self.ishape[1:])), np.complex64), samples * self._turn.conj()
        if self._repeats:
            np.add.at(spectrum.T, self._cells, values.T)
        else:
            spectrum[:, self._cells] = values
        return (
            fft.ifftn(spectrum.reshape(self.ishape), axes=self._axes, norm="ortho", overwrite_x=True)
            * self._ramp.conj()
        )

    def _adjoint_linop(self) -> "Adjoint":
        return Adjoint(self, self._back)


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
