"""Products of spherical Bessel functions, for many points and samples."""

import math

import numpy as np
from numba import njit

from spinloop.simulator.numerics import BARE, FAST, turn
from spinloop.simulator.vectors import WIDTH, load, single, spread, store

_REACH = 3.0  # Beyond this angle, and beyond half the degree, the recurrence is stable enough.
_PRECISION = 1e-8
_BLOCK = 256  # Pairs of a sample and a point.


@njit(inline="always", **BARE)
def _terms(x: float, degree: int) -> int:
    """Of the power series, for angles up to `x`."""
    terms, size = 0, 1.0
    while size > _PRECISION:
        terms += 1
        size *= x * x / (2 * terms * (2 * degree + 2 * terms + 1))
    return terms


@njit(**BARE)
def _near_zero(x: np.ndarray, most: float, top: int, out: np.ndarray, work: np.ndarray) -> None:
    """`_spherical` up to `_REACH`, where the series holds in single precision. It runs on to the end of a row."""
    for n in range(top + 1):
        terms = _terms(most, n)
        for m in range(1, terms):
            work[m] = 1 / (2 * m * (2 * n + 2 * m + 1))
        for i in range(0, len(x), WIDTH):
            angle, total, power = single(load(x, i)), spread(1), spread(1)
            for m in range(terms - 1, 0, -1):
                total = 1 - total * (angle * angle * work[m])
            for m in range(n):
                power = power * (angle * (1 / (2 * m + 3)))
            store(out[n], i, total * power)


@njit(**BARE)
def _spherical(x: np.ndarray, top: int, out: np.ndarray, work: np.ndarray) -> None:
    """out[n] = jₙ(x) up to the degree `top`: by the power series near zero, and by the recurrence elsewhere."""
    low = high = np.float32(abs(x[0])).view(np.int32)  # Whole numbers are compared many at a time.
    for i in range(len(x)):
        bits = np.float32(abs(x[i])).view(np.int32)
        low, high = min(low, bits), max(high, bits)
    least, most = (
        np.float64(np.int32(low).view(np.float32)) * 0.999,
        np.float64(np.int32(high).view(np.float32)) * 1.001,
    )
    if most <= _REACH:
        _near_zero(x, most, top, out, work[0])
        return
    below, now, total, power = work[0], work[1], work[2], work[3]
    for i in range(len(x)):
        cosine, minus_sine = turn(x[i] / (2 * math.pi))
        inverse = x[i] / max(x[i] * x[i], 1e-6)
        below[i], now[i], work[4, i] = cosine * inverse, -minus_sine * inverse, inverse
    for i in range(len(x)):
        power[i] = 1
    for n in range(top + 1):
        reach, row = max(_REACH, n / 2), out[n]
        if least <= reach:
            terms = _terms(min(most, reach), n)
            for i in range(len(x)):
                total[i] = 1
            for m in range(terms - 1, 0, -1):
                factor = 1 / (2 * m * (2 * n + 2 * m + 1))
                for i in range(len(x)):
                    total[i] = 1 - total[i] * (x[i] * x[i] * factor)
        for i in range(len(x)):
            row[i] = total[i] * power[i] if abs(x[i]) <= reach else now[i]
            power[i] *= x[i] * (1 / (2 * n + 3))
        for i in range(len(x) if most > reach else 0):
            below[i], now[i] = now[i], min(max((2 * n + 1) * work[4, i] * now[i] - below[i], -1e3), 1e3)


@njit(**FAST)
def bessel_sums(
    degrees: np.ndarray, images: np.ndarray, scale: np.ndarray, gradient: np.ndarray, courses: np.ndarray
) -> np.ndarray:
    """(sample, point): Σ images[part] · Π jₙ(scale · (k + gradient · τ)), with n from `degrees` (part, axis)."""
    samples, points = len(courses), gradient.shape[1]
    out, tables = np.empty((samples, points), np.complex64), np.empty((3, degrees.max() + 1, _BLOCK), np.float32)
    x, work, sums = np.zeros(_BLOCK), np.zeros((5, _BLOCK)), np.empty((2, _BLOCK), np.float32)
    real, imag = images.real.copy(), images.imag.copy()
    across = points >= min(samples, _BLOCK)  # Whether a block runs across the points, or along the samples.
    length, others = (points, samples) if across else (samples, points)
    k, tops = courses.T.copy(), [degrees[:, axis].max() for axis in range(3)]
    for start in range(0, length, _BLOCK):
        count = min(_BLOCK, length - start)
        for other in range(others):
            for axis in range(3):
                slope, level = (k[3, other], k[axis, other]) if across else (gradient[axis, other], 0.0)
                values, offsets = (gradient[axis] if across else k[3])[start:], k[axis, start * (not across) :]
                for i in range(count):
                    x[i] = scale[axis] * (level + slope * values[i])
                for i in range(0 if across else count):
                    x[i] += scale[axis] * offsets[i]
                _spherical(x[:count], tops[axis], tables[axis], work)
            sums[:] = 0
            for part in range(len(degrees)):
                a, b, c = tables[0, degrees[part, 0]], tables[1, degrees[part, 1]], tables[2, degrees[part, 2]]
                for half, own in enumerate((real, imag)):
                    total, image = sums[half], own[part, start if across else other :]
                    for i in range(count if across else 0):
                        total[i] += a[i] * b[i] * c[i] * image[i]
                    for i in range(0 if across else count):
                        total[i] += a[i] * b[i] * c[i] * image[0]
            target = out[other, start:] if across else out[start:, other]
            for i in range(count):
                target[i] = complex(sums[0, i], sums[1, i])
    return out
