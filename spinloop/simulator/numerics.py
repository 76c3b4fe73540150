"""Small numerical tools that both engines use."""

import math
from typing import Any

import numpy as np
from numba import njit, types
from numba.extending import intrinsic

from spinloop.kernels import BARE, FAST
from spinloop.simulator.vectors import WIDTH, load, power_of_two, single, spread, spread_double, store_complex

_RUN = 256  # Points whose features stay in the cache.
_IRRATIONAL = (math.sqrt(5) - 1) / 2  # Such a step keeps round decimal values away from the borders between cells.


@intrinsic
def _float_from_bits(_: Any, bits: Any) -> Any:
    result = types.float64 if bits.bitwidth == 64 else types.float32

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(result))

    return result(bits), generate


@njit(inline="always", **FAST)
def decay(x: float) -> float:
    """exp(-x) to 1e-11, in a form that the compiler vectorises. It saturates beyond exp(±80)."""
    x = min(max(-x, -80.0), 80.0)
    n = np.floor(x * 1.4426950408889634 + 0.5)
    r = x - n * 0.6931471805599453
    high = 1 / 120 + r * (1 / 720 + r * (1 / 5040 + r * (1 / 40320 + r / 362880)))
    series = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * high))))
    return series * _float_from_bits((np.int64(np.int32(n)) + 1023) << 52)


@njit(inline="always", **FAST)
def cos_sinc(x2: float) -> tuple[float, float]:
    """cos(x) and sin(x)/x from x², to 1e-10 up to π/2."""
    c = 1 / 40320 + x2 * (-1 / 3628800 + x2 * (1 / 479001600 - x2 / 87178291200))
    s = 1 / 362880 + x2 * (-1 / 39916800 + x2 * (1 / 6227020800 - x2 / 1307674368000))
    return (
        1 + x2 * (-1 / 2 + x2 * (1 / 24 + x2 * (-1 / 720 + x2 * c))),
        1 + x2 * (-1 / 6 + x2 * (1 / 120 + x2 * (-1 / 5040 + x2 * s))),
    )


@njit(inline="always", **FAST)
def turn(cycles: float) -> tuple[float, float]:
    """The real and imaginary part of exp(-i 2π cycles), in a form that the compiler vectorises."""
    half = math.pi * (cycles - np.floor(cycles + 0.5))
    cosine, sinc = cos_sinc(half * half)
    sine = half * sinc
    return 1 - 2 * sine * sine, -2 * sine * cosine


@njit(inline="always", **FAST)
def single_phasor(half: np.float32, nepers: np.float32) -> tuple[np.float32, np.float32]:
    """exp(-2i·half - nepers) to 1e-6, for |half| up to π/2: `turn` and `decay` in single precision."""
    f = np.float32
    x2 = half * half
    cosine = f(1 / 40320) + x2 * (f(-1 / 3628800) + x2 * f(1 / 479001600))
    cosine = f(1) + x2 * (f(-1 / 2) + x2 * (f(1 / 24) + x2 * (f(-1 / 720) + x2 * cosine)))
    sine = f(-1 / 5040) + x2 * (f(1 / 362880) + x2 * f(-1 / 39916800))
    sine = half * (f(1) + x2 * (f(-1 / 6) + x2 * (f(1 / 120) + x2 * sine)))
    size = single_decay(nepers)
    return size * (f(1) - f(2) * sine * sine), f(-2) * size * sine * cosine


@njit(inline="always", **FAST)
def single_decay(nepers: np.float32) -> np.float32:
    """exp(-nepers) to 2e-7, of a number or of a row."""
    f = np.float32
    x = min(max(f(0) - nepers, f(-80)), f(80))
    n = np.floor(x * f(1.4426950408889634) + f(0.5))
    r = x - n * f(0.6931471805599453)
    size = f(1) + r * (f(1) + r * (f(1 / 2) + r * (f(1 / 6) + r * (f(1 / 24) + r * (f(1 / 120) + r * f(1 / 720))))))
    return size * power_of_two(n)


@njit(inline="always", **FAST)
def phasor_row(cycles: Any, nepers: Any) -> tuple:
    """exp(-i 2π cycles - nepers) of a row of doubles and a row of singles."""
    return single_phasor(single(cycles - np.floor(cycles + 0.5)) * math.pi, nepers)


@njit(**FAST)
def _box_muller(halves: np.ndarray, out: np.ndarray) -> None:
    f = np.float32
    for i in range(len(out) // 2):
        bits = f((f(halves[2 * i]) + f(0.5)) * f(2.0**-32)).view(np.int32)
        # The logarithm of 2^power · mantissa, with the mantissa between 1/√2 and √2.
        power = np.int32((bits - 0x3F3504F3) >> 23)
        mantissa = _float_from_bits(np.int32(bits - (power << 23)))
        s = (mantissa - f(1)) / (mantissa + f(1))
        series = f(2) + s * s * (f(2 / 3) + s * s * (f(2 / 5) + s * s * (f(2 / 7) + s * s * f(2 / 9))))
        radius = np.sqrt(max(-(f(power) * f(0.6931471805599453) + s * series), f(0)))
        real, imag = single_phasor(f(np.int32(halves[2 * i + 1])) * f(-math.pi * 2.0**-32), f(0))
        out[2 * i], out[2 * i + 1] = radius * real, radius * imag


def gaussian(bits: np.ndarray) -> np.ndarray:
    """A complex normal value of variance 1 from each 64 random `bits`, by Box and Muller in a form that vectorises."""
    out = np.empty(bits.shape, np.complex64)
    _box_muller(bits.reshape(-1).view(np.uint32), out.reshape(-1).view(np.float32))
    return out


@njit(**FAST)
def _fill_phasors(features: np.ndarray, courses: np.ndarray, phases: int, out: np.ndarray) -> None:
    felt, turning, used = np.zeros(len(features), np.int64), 0, 0  # The features whose courses are not 0.
    turns, rates = np.zeros(courses.shape), np.zeros(courses.shape, np.float32)
    for row in range(len(features)):
        felt[used], moves = row, False
        for sample in range(len(courses)):
            turns[sample, used] = rates[sample, used] = courses[sample, row]
            moves |= courses[sample, row] != 0
        turning, used = turning + (moves and row < phases), used + moves
    places, losses = np.zeros((turning, _RUN)), np.zeros((used - turning, _RUN), np.float32)
    last = np.zeros((1, 2 * WIDTH), np.float32)
    for start in range(0, features.shape[1], _RUN):
        count = min(_RUN, features.shape[1] - start)
        for number in range(turning):
            copy_to(features[felt[number], start:], places[number, :count])
        for number in range(turning, used):
            copy_to(features[felt[number], start:], losses[number - turning, :count])
        for sample in range(len(courses)):
            at = sample * out.shape[1] + 2 * start
            for i in range(0, count, WIDTH):
                cycles, nepers = spread_double(0), spread(0)
                for number in range(turning):
                    cycles = cycles + turns[sample, number] * load(places, number * _RUN + i)
                for number in range(turning, used):
                    nepers = nepers + rates[sample, number] * load(losses, (number - turning) * _RUN + i)
                real, imag = phasor_row(cycles, nepers)
                if i + WIDTH <= count:
                    store_complex(out, at + 2 * i, real, imag)
                else:
                    store_complex(last, 0, real, imag)
                    for j in range(2 * (count - i)):
                        out[sample, 2 * (start + i) + j] = last[0, j]


def phasors(features: np.ndarray, courses: np.ndarray, phases: int) -> np.ndarray:
    """exp(-Σ c·course·feature) as complex64 (sample, point), with c = i2π for the first `phases`, else 1.

    `features` is (feature, point) and `courses` is (sample, feature).
    """
    out = np.empty((len(courses), features.shape[1]), np.complex64)
    _fill_phasors(
        np.ascontiguousarray(features, float),
        np.ascontiguousarray(courses, float),
        phases,
        out.view(np.float32),
    )
    return out


def skeleton(rows: np.ndarray, error: float, most: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Some columns of `rows` and weights, so that rows ≈ rows[:, columns] @ weights within `error` (L2).

    The search stops at the `most` columns.
    """
    rest = np.array(rows.T, np.complex128, order="C")
    room = min(*rest.shape, len(rest) if most is None else most)
    chosen, parts = np.empty(room, np.int64), np.empty((room, len(rest)), np.complex128)
    energy = np.einsum("ij,ij->i", rest.view(float), rest.view(float))
    count = _eliminate(rest, energy, float(error) ** 2, np.empty(rest.shape[1], np.complex128), chosen, parts)
    return chosen[:count], np.linalg.solve(parts[:count, chosen[:count]], parts[:count])


@njit(**BARE)
def _eliminate(
    rest: np.ndarray, energy: np.ndarray, allowed: float, unit: np.ndarray, chosen: np.ndarray, parts: np.ndarray
) -> int:
    """Gram-Schmidt on the rows of `rest`, largest first, until what is left is small. Returns how many it chose."""
    count, length = rest.shape
    for number in range(len(chosen)):
        pivot, total = 0, 0.0
        for i in range(count):
            pivot, total = i if energy[i] > energy[pivot] else pivot, total + energy[i]
        if total <= allowed:
            return number
        chosen[number], scale = pivot, 1 / math.sqrt(energy[pivot])
        for j in range(length):
            unit[j] = rest[pivot, j] * scale
        for i in range(count):
            row, overlap, left = rest[i], 0j, 0.0
            for j in range(length):
                overlap += row[j] * unit[j].conjugate()
            for j in range(length):
                row[j] -= overlap * unit[j]
                left += row[j].real ** 2 + row[j].imag ** 2
            parts[number, i], energy[i] = overlap, left
    return len(chosen)


def fingerprints(values: np.ndarray, quantum: float | np.ndarray = 1.0) -> np.ndarray:
    """A 64-bit hash of each row. Floats count as equal if they round alike to about `quantum`."""
    if values.dtype.kind == "f":
        values = np.rint(values / (np.asarray(quantum) * _IRRATIONAL))
    return _hash_rows(np.ascontiguousarray(values, np.int64).reshape(len(values), -1 if len(values) else 0))


@njit(inline="always", **FAST)
def stir(state: np.uint64, value: int) -> np.uint64:
    """One step of a hash."""
    state = (state ^ np.uint64(value)) * np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ (state >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
    return state ^ (state >> np.uint64(32))


@njit(**FAST)
def _hash_rows(values: np.ndarray) -> np.ndarray:
    out = np.empty(len(values), np.int64)
    for i in range(len(values)):
        state = np.uint64(1)
        for value in values[i]:
            state = stir(state, value) + np.uint64(1)
        out[i] = np.int64(state)
    return out


def distinct(*columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first place of each distinct row of integer `columns`, and each row's index into those."""
    _, first, index = np.unique(fingerprints(np.column_stack(columns)), return_index=True, return_inverse=True)
    return first, index


def scattered(count: int, size: int | np.ndarray) -> np.ndarray:
    """So many numbers below `size`. Their step is irrational, so they fall in with no period."""
    return (np.arange(count) * np.sqrt(2) % 1 * size).astype(int)


def groups(labels: np.ndarray) -> list[np.ndarray]:
    """The places of each distinct label, in rising order of the labels."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(labels) else []


@njit(inline="always", **FAST)
def copy_to(values: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` from the start of `values`. An assignment of slices is slower, and takes seconds to compile."""
    for i in range(len(out)):
        out[i] = values[i]


@njit(**FAST)
def columns(table: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """table[:, chosen], several times as fast as numpy."""
    out = np.empty((len(table), len(chosen)), table.dtype)
    for row in range(len(table)):
        for i in range(len(chosen)):
            out[row, i] = table[row, np.uint64(chosen[i])]
    return out
