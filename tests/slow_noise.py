"""Null data with slow noise, and an oracle that knows its spectrum."""

import numpy as np
from scipy import fft
from scipy.linalg import solve_toeplitz

from spinloop.analysis import design_matrix
from spinloop.phantoms import Events

# Each gives the slow part's spectrum at f in Hz.
SHAPES = {
    "white": lambda f: 0 * f,
    "lorentzian": lambda f: 1 / (1 + (f / 0.03) ** 2),
    "steep": lambda f: 1 / (1 + (f / 0.05) ** 4),
    "pink": lambda f: 1 / (f + 0.002),
    "breathing": lambda f: (
        1 / (1 + (f / 0.03) ** 2) + np.exp(-((f - 0.29) ** 2) / 0.002) + np.exp(-((f - 1.06) ** 2) / 0.007)
    ),
}
TASKS = {
    "blocks": lambda until, rng: Events.blocks(12, 12, until, rng.uniform(0, 12)),
    "long": lambda until, rng: Events.blocks(30, 30, until, rng.uniform(0, 30)),
    "events": lambda until, rng: Events.jittered(0.5, 2, 6, until, rng),
}


def spectrum(shape, tr, frames):
    """Of unit variance, with aliasing, for the real FFT of four times the `frames`."""
    f = fft.rfftfreq(4 * frames, tr)
    total = sum(SHAPES[shape](np.abs(f + fold / tr)) for fold in range(-int(2 * tr), int(2 * tr) + 1))
    return total / (total.mean() or 1)


def noise(shape, tr, frames, shares, rng):
    """(voxel, frame): white noise of variance 1, and slow noise of the variances `shares`."""
    white = rng.standard_normal((len(shares), 4 * frames), np.float32)
    gain = np.sqrt(1 + np.outer(shares, spectrum(shape, tr, frames)), dtype=np.float32)
    return fft.irfft(fft.rfft(white) * gain)[:, :frames]


def task_design(task, tr, frames, rng, **options):
    return design_matrix(np.arange(frames) * tr, {"task": TASKS[task](frames * tr - 10, rng)}, **options)


def oracle(data, design, shape, tr, share):
    """z of the first regressor, and its standard error, by generalised least squares with the true covariance."""
    lags = fft.irfft(1 + share * spectrum(shape, tr, len(design.matrix)))[: len(design.matrix)]
    weighted = solve_toeplitz(lags, design.matrix)
    inverse = np.linalg.inv(design.matrix.T @ weighted)
    return data @ (weighted @ inverse[0]) / np.sqrt(inverse[0, 0]), np.sqrt(inverse[0, 0])
