"""Iterative solvers, from sigpy."""

import numpy as np
import sigpy as sp

from spinloop.parallel import serial


@serial()
def least_squares(
    operator: sp.linop.Linop, data: np.ndarray, damping: np.ndarray | float, iterations: int
) -> np.ndarray:
    """argmin ‖A x - y‖² + damping ‖x‖², by conjugate gradients from zero."""
    right = operator.H(data).astype(np.complex64)
    normal = operator.N + sp.linop.Multiply(operator.ishape, damping)
    solver = sp.alg.ConjugateGradient(
        normal, right, np.zeros_like(right), max_iter=iterations, tol=1e-5 * np.linalg.norm(right)
    )
    while not solver.done():
        solver.update()
    return solver.x
