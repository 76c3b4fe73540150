"""Coil maps by ESPIRiT."""

from collections.abc import Sequence

import numpy as np
import sigpy as sp
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from spinloop.parallel import serial, spans, thread_map

WIDEST = 24
"""Lines along each axis. More would cost time and gain nothing."""

_NULL_SPACE = 0.02  # Of the largest singular value.
_POWER_STEPS = 30


def _correlations(calibration: np.ndarray, size: list[int]) -> np.ndarray:
    """(lag, …, coil, coil) of the kernels that span the patches of `calibration`, with lags in the order of an FFT."""
    axes = tuple(range(1, calibration.ndim))
    patches = np.moveaxis(sliding_window_view(calibration, size, axes), 0, len(axes))
    rows = patches.reshape(np.prod(patches.shape[: len(axes)]), -1).astype(complex)
    powers, vectors = np.linalg.eigh(rows @ rows.conj().T)
    kept = powers > _NULL_SPACE**2 * powers[-1]
    kernels = ((vectors[:, kept] / np.sqrt(powers[kept])).conj().T @ rows).astype(np.complex64)
    kernels = np.moveaxis(kernels.reshape(-1, *patches.shape[len(axes) :]), (0, 1), (-1, -2))
    spectra = fft.fftn(kernels, [2 * n - 1 for n in size], range(len(axes)))
    return fft.ifftn(spectra @ spectra.conj().swapaxes(-1, -2), axes=range(len(axes))) / np.float32(np.prod(size))


@serial()
def espirit(kspace: np.ndarray, width: int | Sequence[int], crop: float = 0.0) -> np.ndarray:
    """Maps (coil, …) of unit norm from the central `width` lines of `kspace` (Uecker, MRM 71:990, 2014).

    Voxels whose eigenvalue is below `crop` get none. The maps are those of sigpy's `EspiritCalib`, but each
    voxel's matrix comes from the kernels' correlations, so no kernel is transformed to the whole image.
    """
    if len(kspace) == 1 or not kspace.any():
        return np.full(kspace.shape, len(kspace) ** -0.5, np.complex64)
    coils, *shape = kspace.shape
    widths = np.minimum(np.minimum(width, WIDEST), shape).tolist()
    table = _correlations(
        sp.resize(kspace / np.abs(kspace).max(), [coils, *widths]), [min(6, max(n // 2, 1)) for n in widths]
    )
    waves = [
        np.exp(2j * np.pi * np.outer(np.arange(n) - n // 2, fft.fftfreq(lags, 1 / lags)) / n).astype(np.complex64)
        for n, lags in zip(shape, table.shape, strict=False)
    ]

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


def smooth_phase(kspace: np.ndarray, maps: np.ndarray) -> np.ndarray:
    """The unit factor that gives `maps` (coil, …) the phase of a smooth image of the centred `kspace`.

    Their own phase has jumps, which a shift by part of a voxel would spread and a sparse prior would take for edges.
    """
    return np.exp(1j * np.angle(np.sum(smooth_images(kspace) * maps.conj(), axis=0)))


def smooth_images(kspace: np.ndarray) -> np.ndarray:
    """The coils' images at the resolution of a calibration."""
    for axis, n in enumerate(kspace.shape[1:], 1):
        window = np.cos(np.pi * np.clip((np.arange(n) - n // 2) / WIDEST, -0.5, 0.5)) ** 2
        kspace = kspace * window.astype(np.float32).reshape(-1, *[1] * (kspace.ndim - axis - 1))
    return sp.ifft(kspace, axes=range(1, kspace.ndim))
