"""Products of spherical Bessel functions, for many points and samples."""

import math

import numpy as np
from numba import njit

from spinloop.kernels import BARE, PART
from spinloop.simulator.numerics import copy_to, turn
from spinloop.simulator.vectors import WIDTH, load, single, spread, store, store_complex, where_less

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


@njit(**PART)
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


@njit(**PART)
def _sinc(x: np.ndarray, out: np.ndarray) -> None:
    """j₀ at any angle: the series of the sine about the nearest multiple of π, over the angle. It ends with a row."""
    for i in range(0, len(x), WIDTH):
        angle = load(x, i)
        nearest = np.floor(angle * (1 / math.pi) + 0.5)
        rest, whole = single(angle - nearest * math.pi), single(nearest)
        square, sign = rest * rest, 1 - 2 * whole + 4 * np.floor(whole * 0.5)
        series = 1 / 5040 - square * (1 / 362880 - square * (1 / 39916800))
        series = 1 - square * (1 / 6 - square * (1 / 120 - square * series))
        ratio = sign * rest / max(abs(single(angle)), 1.0) * min(max(whole, -1.0), 1.0)
        store(out, i, series * where_less(abs(whole), spread(0.5), spread(1), ratio))


@njit(**PART)
def _spherical(x: np.ndarray, top: int, out: np.ndarray, work: np.ndarray) -> None:
    """out[n] = jₙ(x) up to the degree `top`: by the power series near zero, and by the recurrence elsewhere."""
    if not top:
        _sinc(x, out[0])
        return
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


@njit(**PART)
def _sum_parts(degrees: np.ndarray, tables: np.ndarray, images: np.ndarray, count: int, out: np.ndarray) -> None:
    """`out` is complex in turns, and `images` (part, real or imaginary, place) is as wide as the `tables`."""
    across = tables.shape[1] * _BLOCK
    for i in range(0, count, WIDTH):
        real = imag = spread(0)
        for part in range(len(degrees)):
            product = load(tables, degrees[part, 0] * _BLOCK + i) * load(tables, across + degrees[part, 1] * _BLOCK + i)
            product = product * load(tables, 2 * across + degrees[part, 2] * _BLOCK + i)
            real = real + product * load(images, 2 * part * _BLOCK + i)
            imag = imag + product * load(images, (2 * part + 1) * _BLOCK + i)
        store_complex(out, 2 * i, real, imag)


@njit(**PART)
def _angles(constant: float, slope: float, values: np.ndarray, offsets: np.ndarray, count: int, x: np.ndarray) -> None:
    for i in range(0, count, WIDTH):
        store(x, i, constant + slope * load(values, i) + load(offsets, i))


def bessel_sums(
    degrees: np.ndarray, images: np.ndarray, scale: np.ndarray, gradient: np.ndarray, courses: np.ndarray
) -> np.ndarray:
    """(sample, point): Σ images[part] · Π jₙ(scale · (k + gradient · τ)), with n from `degrees` (part, axis)."""
    out, tops = np.empty((len(courses), gradient.shape[1]), np.complex64), degrees.max(axis=0)
    tables, own = np.zeros((3, tops.max() + 1, _BLOCK), np.float32), np.zeros((len(degrees), 2, _BLOCK), np.float32)
    sums = np.empty(_BLOCK, np.complex64)
    scratch = tables, own, np.zeros((12, _BLOCK)), sums, sums.view(np.float32)
    _bessel_sums(degrees, tops, images, scale, gradient, courses, scratch, out)
    return out


@njit(**BARE)
def _bessel_sums(
    degrees: np.ndarray,
    tops: np.ndarray,
    images: np.ndarray,
    scale: np.ndarray,
    gradient: np.ndarray,
    courses: np.ndarray,
    scratch: tuple,
    out: np.ndarray,
) -> None:
    (samples, points), (tables, own, rows, sums, turns) = out.shape, scratch
    x, values, offsets, work = rows[0], rows[1:4], rows[4:7], rows[7:]
    across = points >= min(samples, _BLOCK // 4)  # Whether a block runs across the points, or along the samples.
    length, others = (points, samples) if across else (samples, points)
    for start in range(0, length, _BLOCK):
        count = min(_BLOCK, length - start)
        for i in range(count):
            for axis in range(3):
                values[axis, i] = gradient[axis, start + i] if across else courses[start + i, 3]
                offsets[axis, i] = 0.0 if across else scale[axis] * courses[start + i, axis]
            for part in range(len(degrees) if across else 0):
                own[part, 0, i], own[part, 1, i] = images[part, start + i].real, images[part, start + i].imag
        for other in range(others):
            for axis in range(3):
                slope, level = (courses[other, 3], courses[other, axis]) if across else (gradient[axis, other], 0.0)
                _angles(scale[axis] * level, scale[axis] * slope, values[axis], offsets[axis], count, x)
                _spherical(x[:count], tops[axis], tables[axis], work)
            for part in range(0 if across else len(degrees)):
                for i in range(count):
                    own[part, 0, i], own[part, 1, i] = images[part, other].real, images[part, other].imag
            _sum_parts(degrees, tables, own, count, turns)
            if across:
                copy_to(sums, out[other][start : start + count])
            else:
                copy_to(sums, out[start : start + count, other])
