"""GRAPPA for any pattern of lines, in 2D and 3D (Griswold, MRM 47:1202, 2002; CAIPIRINHA: Breuer, MRM 55:549, 2006).

Data is hybrid, (…, coil, line, x). A kernel is fitted in k-space, and applied as one matrix for each x.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from spinloop.errors import InputError
from spinloop.kspace.coverage import spanned
from spinloop.parallel import serial, spans, thread_map, threads

ALONG = np.arange(-2, 3)
"""A kernel's taps along the readout."""

_NEIGHBOURS = {False: 4, True: 8}  # Lines that predict a missing one, in 2D and in 3D.
_REACH = 16
_FEWEST_FITS = 4  # Places in the calibration, across the readout, at which a kernel must fit.


def fitted(gram: np.ndarray, right: np.ndarray, damping: float, width: int) -> np.ndarray:
    """(x, target, coil and tap) from the normal equations. `damping` is relative to their mean diagonal."""
    level = max(damping, 1e-12) * np.trace(gram).real / len(gram) or 1
    kernel = np.linalg.solve(gram + level * np.eye(len(gram)), right).reshape(len(ALONG), -1, right.shape[1])
    waves = np.exp(-2j * np.pi * np.outer(np.arange(width), ALONG) / width)
    return np.ascontiguousarray(np.tensordot(waves, kernel, 1).swapaxes(1, 2), np.complex64)


def with_taps(k: np.ndarray) -> np.ndarray:
    """(sample, source) of the neighbours `k` (coil and tap, line, kx), with their taps along the readout."""
    return np.stack([np.roll(k, -step, axis=-1) for step in ALONG]).reshape(len(ALONG) * len(k), -1).T


def applied(kernel: np.ndarray, data: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """(frame, target, line, x) from the lines `sources` (tap, line) of `data` (frame, coil, line, x); -1 is zero."""

    def apply(part: slice) -> np.ndarray:
        near = np.take(np.pad(data[part], ((0, 0), (0, 0), (0, 1), (0, 0))), sources, axis=2)
        values = kernel @ np.ascontiguousarray(near.transpose(4, 1, 2, 0, 3)).reshape(*kernel.shape[::2], -1)
        return values.reshape(*kernel.shape[:2], -1, sources.shape[1]).transpose(2, 1, 3, 0)

    return np.concatenate(thread_map(apply, spans(len(data), -(-len(data) // threads()))))


@dataclass(frozen=True, eq=False)
class _Kernel:
    targets: np.ndarray
    sources: np.ndarray
    weights: np.ndarray


class Grappa:
    """Fills the lines marked `wanted` (ky, kz) from the nearest in `mask`; by default those that lie between them.

    `calibration` (coil, ky, kz, x) is a fully sampled block. Lines with the same neighbours share one kernel.
    """

    @serial()
    def __init__(
        self, calibration: np.ndarray, mask: np.ndarray, damping: float, wanted: np.ndarray | None = None
    ) -> None:
        self.mask = spanned(mask) if wanted is None else wanted | mask
        self._read, shape = np.flatnonzero(mask), np.array(mask.shape)
        reach = np.minimum(_REACH, shape // 2)
        offsets = np.indices(2 * reach + 1).reshape(2, -1).T - reach
        offsets = offsets[np.argsort(np.sum(offsets**2, axis=1), kind="stable")]
        targets = np.argwhere(self.mask & ~mask)
        # The pattern is continued round the edges of ky, so that its faint outer lines need no kernels of their own.
        # A slab's outer partitions are too strong to be predicted from zeros.
        y, z = np.moveaxis(targets[:, None] + offsets, -1, 0)
        present = mask[y % shape[0], z % shape[1]] & (z >= 0) & (z < shape[1])
        nearest = present & (np.cumsum(present, axis=1) <= _NEIGHBOURS[bool(shape[1] > 1)])
        patterns, pattern = np.unique(np.packbits(nearest, axis=1), axis=0, return_inverse=True)
        number, k = np.where(mask, np.cumsum(mask).reshape(mask.shape) - 1, -1), fft.fft(calibration.astype(complex))

        def kernel(kind: int) -> _Kernel:
            own = targets[pattern == kind]
            taps = _fitting(offsets[nearest[np.argmax(pattern == kind)]], np.array(k.shape[1:3]))
            places = own + taps[:, None]
            inside = np.all((places >= 0) & (places < shape), axis=2)
            sources = np.where(inside, number[tuple(np.moveaxis(places % shape, -1, 0))], -1)
            return _Kernel(np.ravel_multi_index(tuple(own.T), mask.shape), sources, _weights(k, taps, damping))

        self._kernels = thread_map(kernel, range(len(patterns)))

    def __call__(self, data: np.ndarray) -> np.ndarray:
        """All lines (frame, coil, ky and kz, x), from `data` (frame, coil, line, x) of those that were read."""
        out = np.zeros((*data.shape[:2], self.mask.size, data.shape[3]), np.complex64)
        out[:, :, self._read] = data
        for own in self._kernels:
            out[:, :, own.targets] = applied(own.weights, data, own.sources)
        return out

    def completed(self, lines: np.ndarray) -> np.ndarray:
        """The same for one image's `lines` (coil, x, ky, kz)."""
        read = lines.reshape(*lines.shape[:2], -1)[:, :, self._read]
        return self(read.swapaxes(1, 2)[None])[0].swapaxes(1, 2).reshape(lines.shape)


def _bounds(taps: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From where up to where a target can lie in a block of this `size`, with all its `taps` inside."""
    return -np.minimum(taps.min(axis=0), 0), size - np.maximum(taps.max(axis=0), 0)


def _fitting(taps: np.ndarray, size: np.ndarray) -> np.ndarray:
    """As many of the nearest `taps` as leave room for a fit."""
    for count in range(len(taps), min(len(taps), 2) - 1, -1):
        low, high = _bounds(taps[:count], size) if count else (size, size)
        if np.prod(np.maximum(high - low, 0)) >= _FEWEST_FITS:
            return taps[:count]
    raise InputError(
        f"The calibration's {size[0]} × {size[1]} lines are too few for GRAPPA across gaps this wide. Scan more of "
        "them, or use the method sense."
    )


def _weights(k: np.ndarray, taps: np.ndarray, damping: float) -> np.ndarray:
    low, high = _bounds(taps, np.array(k.shape[1:3]))
    y, z = np.indices(high - low).reshape(2, -1) + low[:, None]
    sources = with_taps(k[:, y + taps[:, :1], z + taps[:, 1:]].reshape(-1, len(y), k.shape[3]))
    targets = k[:, y, z].reshape(len(k), -1).T
    return fitted(sources.conj().T @ sources, sources.conj().T @ targets, damping, k.shape[3])
