"""The factors by which slices that are excited together are told apart over a cycle of excitations."""

import numpy as np
from scipy import linalg


def contrasts(count: int) -> np.ndarray:
    """Orthogonal rows (excitation, slice) of unit factors: Hadamard's for a power of two, and else Fourier's."""
    return linalg.dft(count) if count & (count - 1) else linalg.hadamard(count, complex)
