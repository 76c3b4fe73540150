"""Noise whitening."""

import warnings

import numpy as np

from spinloop.data.raw import RawData
from spinloop.errors import InputWarning
from spinloop.kspace.record import Layout
from spinloop.parallel import serial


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
