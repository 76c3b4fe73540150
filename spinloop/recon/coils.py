"""Noise whitening, and coil maps by ESPIRiT."""

import warnings

import numpy as np
import sigpy.mri

from spinloop.errors import InputWarning
from spinloop.formats.layout import Layout
from spinloop.formats.raw import RawData
from spinloop.parallel import serial

SMALLEST_CALIBRATION = 8
"""Lines along each axis."""


def noise_covariance(raw: RawData, layout: Layout) -> np.ndarray | None:
    """The covariance (coil, coil) of a sample of 1 s dwell time, from the noise scan; None if there is no noise."""
    adcs = np.flatnonzero(layout.noise)
    noise = raw.read(adcs) * np.sqrt(raw.timeline.adc_dwells[raw.timeline.sample_places(adcs)[0]])
    if not noise.any():
        return None
    if noise.shape[1] < 8 * raw.coils:
        message = f"The noise scan's {noise.shape[1]} samples are too few for {raw.coils} coils, so it is not used."
        warnings.warn(message, InputWarning, stacklevel=2)
        return None
    return noise @ noise.conj().T / noise.shape[1]


@serial()
def whitener(covariance: np.ndarray | None, coils: int) -> np.ndarray:
    """Λ^(-1/2) Uᴴ of the covariance U Λ Uᴴ, scaled so that the mean noise power stays."""
    if covariance is None:
        return np.eye(coils, dtype=np.complex64)
    values, vectors = np.linalg.eigh(covariance)
    sizes = np.sqrt(np.maximum(values / values.mean(), 1e-6))
    return (vectors / sizes[..., None, :]).conj().swapaxes(-1, -2).astype(np.complex64)


def espirit(kspace: np.ndarray, width: int, crop: float = 0.0) -> np.ndarray:
    """Maps (coil, …) of unit norm from the central `width` lines of `kspace` (Uecker, MRM 71:990, 2014).

    Voxels whose eigenvalue is below `crop` get none.
    """
    if len(kspace) == 1 or not kspace.any():
        return np.full(kspace.shape, len(kspace) ** -0.5, np.complex64)
    width = min(width, 24, *kspace.shape[1:])
    with np.errstate(invalid="ignore", divide="ignore"):
        calibration = sigpy.mri.app.EspiritCalib(
            kspace / np.abs(kspace).max(),
            width,
            kernel_width=min(6, width // 2),
            crop=crop,
            max_iter=30,
            show_pbar=False,
        )
        return np.nan_to_num(calibration.run()).astype(np.complex64)


def own_scale(maps: np.ndarray, white: np.ndarray) -> np.ndarray:
    """The factor that turns an image made with whitened unit `maps` into the coils' own root sum of squares."""
    return np.linalg.norm(np.tensordot(np.linalg.inv(white), maps, 1), axis=0)
