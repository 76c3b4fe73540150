"""Off-resonance as a short sum of products (Sutton, Noll and Fessler, IEEE TMI 22:178, 2003)."""

import numpy as np

_ERROR = 1e-3
_TIMES = 8192


def time_segments(field: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Weights (segment, sample) and phases (segment, …) whose products sum to exp(-i 2π field · times), to 1e-3.

    `field` (…) is in Hz, and `times` (sample) in s.
    """
    middle, cycles = (field.min() + field.max()) / 2, np.ptp(field) * np.ptp(times)
    hertz = np.linspace(field.min(), field.max(), int(8 * cycles) + 32) - middle
    grid = np.linspace(times.min(), times.max(), _TIMES)
    wanted, count = np.exp(-2j * np.pi * np.outer(hertz, grid)), int(cycles)
    while True:
        count += 1
        centres = np.linspace(times.min(), times.max(), count) if count > 1 else grid[[_TIMES // 2]]
        basis = np.exp(-2j * np.pi * np.outer(hertz, centres))
        fit = np.linalg.pinv(basis, rcond=1e-6)
        if np.abs(basis @ (fit @ wanted[:, ::31]) - wanted[:, ::31]).max() < _ERROR / 2:
            break
    weights = np.array([np.interp(times, grid, own) for own in fit @ wanted]) * np.exp(-2j * np.pi * middle * times)
    phases = np.exp(-2j * np.pi * np.multiply.outer(centres, field - middle))
    return weights.astype(np.complex64), phases.astype(np.complex64)
