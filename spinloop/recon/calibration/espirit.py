"""Coil maps by ESPIRiT."""

import numpy as np
import sigpy as sp
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from spinloop.parallel import serial, spans, thread_map

SMALLEST_CALIBRATION = 8
"""Lines along each axis."""

_NULL_SPACE = 0.02  # Of the largest singular value.
_POWER_STEPS = 30


def _correlations(calibration: np.ndarray, size: int) -> np.ndarray:
    """(lag, …, coil, coil) of the kernels that span the patches of `calibration`, with lags in the order of an FFT."""
    axes = tuple(range(1, calibration.ndim))
    patches = np.moveaxis(sliding_window_view(calibration, (size,) * len(axes), axes), 0, len(axes))
    rows = patches.reshape(np.prod(patches.shape[: len(axes)]), -1).astype(complex)
    powers, vectors = np.linalg.eigh(rows @ rows.conj().T)
    kept = powers > _NULL_SPACE**2 * powers[-1]
    kernels = ((vectors[:, kept] / np.sqrt(powers[kept])).conj().T @ rows).astype(np.complex64)
    kernels = np.moveaxis(kernels.reshape(-1, *patches.shape[len(axes) :]), (0, 1), (-1, -2))
    spectra = fft.fftn(kernels, (2 * size - 1,) * len(axes), range(len(axes)))
    return fft.ifftn(spectra @ spectra.conj().swapaxes(-1, -2), axes=range(len(axes))) / size ** len(axes)


@serial()
def espirit(kspace: np.ndarray, width: int, crop: float = 0.0) -> np.ndarray:
    """Maps (coil, …) of unit norm from the central `width` lines of `kspace` (Uecker, MRM 71:990, 2014).

    Voxels whose eigenvalue is below `crop` get none. The maps are those of sigpy's `EspiritCalib`, but each
    voxel's matrix comes from the kernels' correlations, so no kernel is transformed to the whole image.
    """
    if len(kspace) == 1 or not kspace.any():
        return np.full(kspace.shape, len(kspace) ** -0.5, np.complex64)
    coils, *shape = kspace.shape
    width = min(width, 24, *shape)
    table = _correlations(sp.resize(kspace / np.abs(kspace).max(), [coils] + [width] * len(shape)), min(6, width // 2))
    lags = fft.fftfreq(len(table), 1 / len(table))
    waves = [np.exp(2j * np.pi * np.outer(np.arange(n) - n // 2, lags) / n).astype(np.complex64) for n in shape]

    def some(part: slice) -> np.ndarray:
        matrices = table
        for axis, wave in enumerate([waves[0][part], *waves[1:]]):
            matrices = np.moveaxis(np.tensordot(wave, matrices, (1, axis)), 0, axis)
        matrices, vector = np.ascontiguousarray(matrices), np.ones((*matrices.shape[:-1], 1), np.complex64)
        for _ in range(_POWER_STEPS):
            vector = matrices @ vector
            value = np.linalg.norm(vector, axis=-2, keepdims=True)
            vector *= 1 / np.maximum(value, 1e-30)
        return (vector * np.exp(-1j * np.angle(vector[..., :1, :])) * (value > crop))[..., 0]

    parts = thread_map(some, spans(shape[0], 2**18 // (coils**2 * int(np.prod(shape[1:])))))
    return np.ascontiguousarray(np.moveaxis(np.concatenate(parts), -1, 0))


def own_scale(maps: np.ndarray, white: np.ndarray) -> np.ndarray:
    """The factor that turns an image made with whitened unit `maps` into the coils' own root sum of squares."""
    return np.linalg.norm(np.tensordot(np.linalg.inv(white), maps, 1), axis=0)
