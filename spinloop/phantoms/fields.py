"""B0 from susceptibility, shimming, and a model of B1+."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

AIR_PPM = 9.2
BONE_PPM = -2.1
"""Volume susceptibilities relative to water."""

_B1_WIDTH, _B1_NARROWING = 0.085, 0.75  # m at 3 T. Assumed: it shrinks a little more slowly than the wavelength.


def dipole_field(susceptibility: np.ndarray, voxel_size: ArrayLike) -> np.ndarray:
    """The relative change of a main field along z, in the unit of `susceptibility`.

    It is the map times 1/3 - kz²/k² in k-space, which includes the sphere of Lorentz. The map is taken to be
    zero beyond its edges.
    """
    padded = [fft.next_fast_len(2 * n, real=True) for n in susceptibility.shape]
    dx, dy, dz = np.ravel(voxel_size)
    grids = fft.fftfreq(padded[0], dx), fft.fftfreq(padded[1], dy), fft.rfftfreq(padded[2], dz)
    kx, ky, kz = np.meshgrid(*(k.astype(np.float32) ** 2 for k in grids), indexing="ij", sparse=True)
    kernel = np.float32(1 / 3) - kz / np.maximum(kx + ky + kz, 1e-12)
    kernel[0, 0, 0] = 0
    field = fft.irfftn(fft.rfftn(susceptibility.astype(np.float32), padded) * kernel, padded)
    return field[tuple(slice(n) for n in susceptibility.shape)].copy()


def shim(field: np.ndarray, mask: np.ndarray, axes: list[np.ndarray]) -> np.ndarray:
    """`field` less the spherical harmonics up to second order that fit it best in `mask`."""
    x, y, z = np.meshgrid(*(axis / np.abs(axis).max(initial=1e-9) for axis in axes), indexing="ij", sparse=True)
    sx, sy, sz = (np.abs(axis).max(initial=1e-9) ** 2 for axis in axes)
    terms = [np.ones((1, 1, 1)), x, y, z, x * y, x * z, y * z]
    terms += [(sx * x**2 - sy * y**2) / sx, (2 * sz * z**2 - sx * x**2 - sy * y**2) / sx]
    design = np.column_stack([np.broadcast_to(term, field.shape)[mask] for term in terms])
    weights = np.linalg.lstsq(design, field[mask], rcond=1e-9)[0]
    return field - sum(weight * term for weight, term in zip(weights, terms, strict=True))


def head_b1(axes: list[np.ndarray], field: float) -> np.ndarray:
    """A B1+ map whose central brightening narrows as the field rises. It is 1 at 55 mm from the centre."""
    x, y, z = np.meshgrid(*(axis.astype(np.float32) for axis in axes), indexing="ij", sparse=True)
    width = _B1_WIDTH * (3 / field) ** _B1_NARROWING
    radius2 = x**2 + (0.85 * y) ** 2 + z**2
    return (0.35 + 0.65 * np.exp(-radius2 / width**2)) / float(0.35 + 0.65 * np.exp(-((0.055 / width) ** 2)))
