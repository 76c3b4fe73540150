"""GRAPPA between slices (Setsompop, MRM 67:1210, 2012; split-slice: Cauley, MRM 72:93, 2014)."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from spinloop.parallel import serial, thread_map
from spinloop.recon.calibration.grappa import applied, fitted, with_taps

_ACROSS = np.arange(-2, 3)  # Taps among the lines that were read.


def _neighbours(lines: np.ndarray, count: int) -> np.ndarray:
    """(tap, line) among `count` lines, with -1 beyond the edge."""
    near = lines + _ACROSS[:, None]
    return np.where((near >= 0) & (near < count), near, -1)


def _sources(data: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """(sample, source) in k-space, of `data` (coil, line, x)."""
    near = np.pad(fft.fft(data.astype(complex)), ((0, 0), (0, 1), (0, 0)))[:, _neighbours(lines, data.shape[1])]
    return with_taps(near.reshape(-1, *near.shape[2:]))


def _targets(data: np.ndarray, lines: np.ndarray) -> np.ndarray:
    return fft.fft(data[:, lines].astype(complex)).reshape(len(data), -1).T


@dataclass(frozen=True, eq=False)
class SliceGrappa:
    """One kernel for the forward lines and one for the reversed, so that each slice keeps its own ghost."""

    kernels: list[np.ndarray]

    @classmethod
    @serial()
    def fit(cls, single: np.ndarray, factors: np.ndarray, split: bool, damping: float) -> "SliceGrappa":
        """From the `single`-band lines (slice, coil, line, x), for a sum of the slices with these `factors`.

        The `split` form also asks each kernel to give nothing for each other slice alone.
        """

        def kernel(parity: int) -> np.ndarray:
            lines = np.arange(parity, single.shape[2], 2)
            if split:
                grams, rights = [], []
                for own, factor in zip(single, factors, strict=True):
                    sources = _sources(own, lines) * factor
                    grams.append(sources.conj().T @ sources)
                    rights.append(sources.conj().T @ _targets(own, lines))
                return fitted(np.sum(grams, axis=0), np.hstack(rights), damping, single.shape[3])
            sources = _sources(np.tensordot(factors, single, 1), lines)
            targets = np.hstack([_targets(own, lines) for own in single])
            return fitted(sources.conj().T @ sources, sources.conj().T @ targets, damping, single.shape[3])

        return cls(thread_map(kernel, (0, 1)))

    def __call__(self, data: np.ndarray) -> np.ndarray:
        """(frame, slice, coil, line, x) from the summed `data` (frame, coil, line, x)."""
        out = np.empty((len(data), self.kernels[0].shape[1], *data.shape[2:]), np.complex64)
        for parity, kernel in enumerate(self.kernels):
            out[:, :, parity::2] = applied(
                kernel, data, _neighbours(np.arange(parity, data.shape[2], 2), data.shape[2])
            )
        return out.reshape(len(data), -1, *data.shape[1:])
