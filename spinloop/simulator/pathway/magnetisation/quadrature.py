"""Points across a voxel, and the weights that integrate over them."""

from functools import cache, lru_cache

import numpy as np
from scipy.special import spherical_jn

Weights = tuple[np.ndarray, np.ndarray]
"""A table (row, point) that takes the amplitudes at a voxel's points to a term's, and the row of each term."""

_KEPT = 64  # Results, since one slab after the other asks for the same.


@cache
def gauss(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Gauss's points and weights on [-1/2, 1/2], and the matrix from values there to Legendre coefficients."""
    x, w = np.polynomial.legendre.leggauss(count)
    return (
        x / 2,
        w / 2,
        (np.polynomial.legendre.legvander(x, count - 1) * w[:, None] * (np.arange(count) + 0.5)).T,
    )


def voxel_points(nodes: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The offsets (3, point) from a voxel's centre, and the share of the voxel that each stands for."""
    return _points(tuple(np.ravel(nodes).tolist()), tuple(np.ravel(size).tolist()))


@lru_cache(_KEPT)
def _points(nodes: tuple[int, ...], size: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    offsets = np.meshgrid(*(gauss(n)[0] * d for n, d in zip(nodes, size, strict=True)), indexing="ij")
    return np.reshape(offsets, (3, -1)), np.einsum("i,j,k->ijk", *(gauss(n)[1] for n in nodes)).ravel()


def voxel_weights(k: np.ndarray, nodes: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Weights (row of k, point) for the mean over a voxel of a(r) exp(-i 2π k·r), on the axes with points.

    a is taken as the polynomial through its values, and the exponential is integrated exactly (Filon), so a
    spoiler needs no more points than the slice profile.
    """
    weights = np.ones((len(k), 1), complex)
    for axis in np.flatnonzero(nodes > 1):
        angles, index = np.unique(np.pi * size[axis] * k[:, axis], return_inverse=True)
        along = _filon(angles.tobytes(), int(nodes[axis]))[index]
        weights = (weights[:, :, None] * along[:, None]).reshape(len(k), -1)
    return weights


@lru_cache(_KEPT)
def _filon(angles: bytes, count: int) -> np.ndarray:
    order = np.arange(count)
    return ((-1j) ** order * spherical_jn(order, np.frombuffer(angles)[:, None])) @ gauss(count)[2]
