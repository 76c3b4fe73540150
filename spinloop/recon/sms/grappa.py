"""GRAPPA kernels: between slices (Setsompop, MRM 67:1210; split-slice: Cauley, MRM 72:93) and in the plane.

Data is hybrid, (…, coil, line, x). A kernel is fitted in k-space, and applied as one matrix for each x.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from spinloop.parallel import serial, spans, thread_map, threads

_ALONG = np.arange(-2, 3)  # Taps along the readout.
_ACROSS = np.arange(-2, 3)  # Among the lines that were read, between slices.
_AROUND = np.arange(-1, 3)  # The same around a gap, in the plane.


def _neighbours(data: np.ndarray, lines: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """(…, coil and tap, line, x), with zeros beyond the edge."""
    pad = int(np.abs(taps).max())
    padded = np.pad(data, [(0, 0)] * (data.ndim - 2) + [(pad, pad), (0, 0)])
    return np.take(padded, lines + pad + taps[:, None], axis=-2).reshape(
        *data.shape[:-3], -1, len(lines), data.shape[-1]
    )


def _sources(data: np.ndarray, lines: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """(sample, source) in k-space, of `data` (coil, line, x)."""
    k = fft.fft(_neighbours(data, lines, taps).astype(complex))
    return np.stack([np.roll(k, -step, axis=-1) for step in _ALONG]).reshape(len(_ALONG) * len(k), -1).T


def _targets(data: np.ndarray, lines: np.ndarray) -> np.ndarray:
    return fft.fft(data[:, lines].astype(complex)).reshape(len(data), -1).T


def _fitted(gram: np.ndarray, right: np.ndarray, damping: float, width: int) -> np.ndarray:
    """(x, target, coil and tap) from the normal equations. `damping` is relative to their mean diagonal."""
    level = max(damping, 1e-12) * np.trace(gram).real / len(gram) or 1
    kernel = np.linalg.solve(gram + level * np.eye(len(gram)), right).reshape(len(_ALONG), -1, right.shape[1])
    waves = np.exp(-2j * np.pi * np.outer(np.arange(width), _ALONG) / width)
    return np.ascontiguousarray(np.tensordot(waves, kernel, 1).swapaxes(1, 2), np.complex64)


def _applied(kernel: np.ndarray, data: np.ndarray, lines: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """(frame, target, line, x) from `data` (frame, coil, line, x)."""

    def apply(part: slice) -> np.ndarray:
        sources = _neighbours(data[part], lines, taps)
        values = kernel @ np.ascontiguousarray(sources.transpose(3, 1, 0, 2)).reshape(*kernel.shape[::2], -1)
        return values.reshape(*kernel.shape[:2], -1, len(lines)).transpose(2, 1, 3, 0)

    return np.concatenate(thread_map(apply, spans(len(data), -(-len(data) // threads()))))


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
                    sources = _sources(own, lines, _ACROSS) * factor
                    grams.append(sources.conj().T @ sources)
                    rights.append(sources.conj().T @ _targets(own, lines))
                return _fitted(np.sum(grams, axis=0), np.hstack(rights), damping, single.shape[3])
            sources = _sources(np.tensordot(factors, single, 1), lines, _ACROSS)
            targets = np.hstack([_targets(own, lines) for own in single])
            return _fitted(sources.conj().T @ sources, sources.conj().T @ targets, damping, single.shape[3])

        return cls(thread_map(kernel, (0, 1)))

    def __call__(self, data: np.ndarray) -> np.ndarray:
        """(frame, slice, coil, line, x) from the summed `data` (frame, coil, line, x)."""
        out = np.empty((len(data), self.kernels[0].shape[1], *data.shape[2:]), np.complex64)
        for parity, kernel in enumerate(self.kernels):
            out[:, :, parity::2] = _applied(kernel, data, np.arange(parity, data.shape[2], 2), _ACROSS)
        return out.reshape(len(data), -1, *data.shape[1:])


@dataclass(frozen=True, eq=False)
class PlaneGrappa:
    """Fills the `step` - 1 lines after each one that was read (Griswold, MRM 47:1202, 2002)."""

    kernel: np.ndarray
    step: int

    @classmethod
    @serial()
    def fit(cls, full: np.ndarray, step: int, damping: float) -> "PlaneGrappa":
        """From the `full` lines (coil, line, x) of one slice."""
        lines = np.arange(full.shape[1] - step + 1)
        sources = _sources(full, lines, _AROUND * step)
        targets = np.hstack([_targets(full, lines + gap) for gap in range(1, step)])
        return cls(_fitted(sources.conj().T @ sources, sources.conj().T @ targets, damping, full.shape[2]), step)

    def __call__(self, data: np.ndarray, offset: int) -> np.ndarray:
        """All lines, from `data` (frame, coil, line, x) whose first is number `offset`."""
        frames, coils, count, width = data.shape
        data = np.pad(data, ((0, 0), (0, 0), (1, 0), (0, 0)))  # A line of zeros, after which the first gap comes.
        gaps = _applied(self.kernel, data, np.arange(count + 1), _AROUND).reshape(frames, -1, coils, count + 1, width)
        lines = np.concatenate([data[:, None], gaps], axis=1).transpose(0, 2, 3, 1, 4).reshape(frames, coils, -1, width)
        return lines[:, :, self.step - offset :][:, :, : count * self.step]
