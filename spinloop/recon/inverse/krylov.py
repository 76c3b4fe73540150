"""Conjugate gradients and their squared form (Sonneveld, 1989) for many right-hand sides at once.

The last axis counts the frames. Each has its own step sizes, so it gets just the iterates that it would alone.
"""

from collections.abc import Callable, Iterator

import numpy as np
from numba import njit

from spinloop.kernels import FAST
from spinloop.parallel import spans, thread_map, threads

Operator = Callable[[np.ndarray], np.ndarray]
_CONVERGED = 1e-6  # Beyond this, single precision only stirs rounding errors.


@njit(**FAST)
def _dot_rows(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    total = np.zeros(a.shape[1], np.float64) * a[0]
    for row in range(len(a)):
        for i in range(a.shape[1]):
            total[i] += a[row, i].conjugate() * b[row, i]
    return total


@njit(**FAST)
def _add_rows(into: np.ndarray, own: np.ndarray, other: np.ndarray, values: np.ndarray) -> None:
    for row in range(len(into)):
        for i in range(into.shape[1]):
            into[row, i] = own[i] * into[row, i] + other[i] * values[row, i]


def _shared(*arrays: np.ndarray) -> list[list[np.ndarray]]:
    """The arrays as (row, frame), cut into one part for each thread."""
    tables = [array.reshape(-1, array.shape[-1]) for array in arrays]
    return [[table[part] for table in tables] for part in spans(len(tables[0]), -(-len(tables[0]) // threads()))]


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.sum(thread_map(lambda pair: _dot_rows(*pair), _shared(a, b)), axis=0)


def _update(into: np.ndarray, own: np.ndarray | float, other: np.ndarray | float, values: np.ndarray) -> None:
    """into ← own · into + other · values."""
    a, b = (np.full(into.shape[-1], factor, into.dtype) for factor in (own, other))
    thread_map(lambda pair: _add_rows(pair[0], a, b, pair[1]), _shared(into, values))


def _ratio(a: np.ndarray, b: np.ndarray, going: np.ndarray) -> np.ndarray:
    return np.divide(a, b, out=np.zeros_like(a), where=going & (b != 0))


def cg(normal: Operator, right: np.ndarray) -> Iterator[np.ndarray]:
    """The iterates for normal(x) = `right` from zero. Each overwrites the one before."""
    x, residual, direction = np.zeros_like(right), right.copy(), right.copy()
    size = start = _dot(right, right)
    while True:
        going = size.real > _CONVERGED**2 * start.real
        image = normal(direction)
        step = _ratio(size, _dot(direction, image), going)
        _update(x, 1, step, direction)
        yield x
        _update(residual, 1, -step, image)
        earlier, size = size, _dot(residual, residual)
        _update(direction, _ratio(size, earlier, going), 1, residual)


def cgs(normal: Operator, right: np.ndarray) -> Iterator[np.ndarray]:
    """As `cg`. An iteration applies the operator twice, and squares the polynomial of the residual.

    That can throw a frame far off for an iteration, so each frame gives its iterate of least residual so far.
    """
    x, residual, u, p = np.zeros_like(right), right.copy(), right.copy(), right.copy()
    rho = start = _dot(right, right)
    best, least = np.zeros_like(right), np.full(len(rho), np.inf)
    while True:
        # rho is the squared norm of the residual that plain conjugate gradients would have.
        going = np.abs(rho) > _CONVERGED * start.real / 100
        q = normal(p)
        step = _ratio(rho, _dot(right, q), going)
        _update(q, -step, 1, u)
        _update(u, 1, 1, q)
        _update(x, 1, step, u)
        _update(residual, 1, -step, normal(u))
        size = _dot(residual, residual).real
        _update(best, size >= least, size < least, x)
        least = np.minimum(least, size)
        yield best
        earlier, rho = rho, _dot(right, residual)
        beta = _ratio(rho, earlier, going)
        _update(p, beta**2, beta, q)
        _update(q, beta, 1, residual)
        _update(p, 1, 1, q)
        u = q
