"""Images with a sparse prior, by sigpy's proximal solvers."""

import warnings
from typing import Literal

import numpy as np
import sigpy as sp

from spinloop.parallel import serial

Prior = Literal["l1-wavelet", "total-variation"]
_POWER_STEPS = 10
_MARGIN = 1.1  # Power iteration approaches the largest eigenvalue from below.
_DUAL_STEP = 0.2  # Against the data term's norm of 1. Smaller ones suit images that are far above their noise.


def _largest_eigenvalue(normal: sp.linop.Linop) -> float:
    """sigpy's own estimate starts from numpy's global random state, so that results would not repeat."""
    x = np.random.default_rng(0).standard_normal(normal.ishape).astype(np.complex64)
    for _ in range(_POWER_STEPS):
        x = normal(x / np.linalg.norm(x))
    return _MARGIN * float(np.linalg.norm(x))


@serial()
def regularised(
    operator: sp.linop.Linop, data: np.ndarray, start: np.ndarray, prior: Prior, weight: float, iterations: int
) -> np.ndarray:
    """argmin ½ ‖A x - y‖² + weight ‖W x‖₁ for images (band, …), from `start`.

    W is Daubechies' wavelet transform with four moments, or the differences between neighbours along each axis.
    """
    axes, top = tuple(range(1, start.ndim)), _largest_eigenvalue(operator.N)
    common = {"x": start.astype(np.complex64), "max_iter": iterations, "show_pbar": False}
    if prior == "l1-wavelet":
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # Of more levels than a thin slab has.
            wavelet = sp.linop.Wavelet(start.shape, axes, level=3)
            shrink = sp.prox.UnitaryTransform(sp.prox.L1Reg(wavelet.oshape, weight), wavelet)
            return sp.app.LinearLeastSquares(operator, data, proxg=shrink, alpha=1 / top, **common).run()
    differences = sp.linop.FiniteDifference(start.shape, axes) * (top / (4 * len(axes))) ** 0.5
    shrink = sp.prox.L1Reg(differences.oshape, weight * (4 * len(axes) / top) ** 0.5)
    steps = {"sigma": _DUAL_STEP, "tau": 1 / (2 * top * _DUAL_STEP)}
    return sp.app.LinearLeastSquares(operator, data, proxg=shrink, G=differences, **steps, **common).run()
