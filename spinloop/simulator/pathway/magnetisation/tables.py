"""A pulse's effect on any spin of a tissue, from a table.

Under a constant gradient the effect varies quickly with one number only, the offset v = G·r + Δf - f from resonance.
It is tabulated in that, and is a low polynomial in B1 and the relaxation rates. One table then serves every slice and
every pose. Where the gradient varies, v is the position along it, and Δf joins the polynomial.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import njit
from scipy.linalg import solve_triangular

from spinloop.parallel import spans, thread_map
from spinloop.simulator.numerics import BARE, FAST
from spinloop.simulator.pathway.graph.operators import W
from spinloop.simulator.pathway.magnetisation.interpolation import Axis, SparseGrid
from spinloop.simulator.pulses import OFF_RESONANCE, R2, Pulse, Z
from spinloop.simulator.vectors import WIDTH, load, spread, store

ROOM = (WIDTH + 4) * W

_MOST_POLYNOMIALS = 48
_NEARLY_CONSTANT = 1.0  # rad across the object, by which a gradient may stray from its mean.
_CELLS_PER_CYCLE = 16  # Cubic interpolation then errs by 3e-5 of an apodised pulse's effect. It goes as the 4th power.
_TRIAL_CELLS = 32
_Q = 10


@dataclass(frozen=True, eq=False)
class Offset:
    """How a pulse's table is entered: v = `slope` · (x, y, z, Δf - f) in the scanner's frame, in cycles of its effect.

    A step `along` raises v by 1. `stray` is the largest k (1/m) on each axis that v does not account for.
    """

    slope: np.ndarray
    along: np.ndarray
    stray: np.ndarray

    @classmethod
    def of(cls, pulse: Pulse, reach: np.ndarray) -> "Offset":
        times, half = np.cumsum(pulse.dt) - pulse.before[4], max(pulse.before[4], pulse.after[4])
        path = np.vstack([pulse.path, -pulse.before[:3]])
        mean = (pulse.before[:3] + pulse.after[:3]) / pulse.dt.sum()
        stray = np.abs(path - np.append(times, -pulse.before[4])[:, None] * mean).max(axis=0)
        if 2 * np.pi * stray @ reach < _NEARLY_CONSTANT:
            return cls(np.append(mean, 1) * half, np.array([0, 0, 0, 1 / half]), stray)
        normal = np.linalg.eigh(path.T @ path)[1][:, -1]
        band, stray = np.abs(path @ normal).max(), np.abs(path - np.outer(path @ normal, normal)).max(axis=0)
        return cls(np.append(normal * band, 0), np.append(normal / band, 0), stray)

    def slopes(self, frequency: np.ndarray, rotations: np.ndarray, translations: np.ndarray) -> np.ndarray:
        """(pulse, 5): v from the subject's (x, y, z, Δf, 1), for pulses at these frequencies and in these poses."""
        constant = translations @ self.slope[:3] - self.slope[3] * frequency
        return np.column_stack([self.slope[:3] @ rotations, np.full(len(constant), self.slope[3]), constant])


def cell_count(span: np.ndarray, error: float) -> int:
    return int(np.ptp(span) * _CELLS_PER_CYCLE * max(3e-5 / error, 1) ** 0.25) + 8


@dataclass(frozen=True, eq=False)
class Table:
    """`values` (cell, polynomial, row) at v = `start` + cell · `step`.

    Outside the cells `loud`, the pulse leaves Mz as it is, but for relaxation.
    """

    values: np.ndarray
    start: float
    step: float
    grid: SparseGrid
    loud: tuple[int, int]

    def cells(self, slopes: np.ndarray) -> np.ndarray:
        """`slopes` that give the cell in place of v."""
        return (slopes - [0, 0, 0, 0, self.start]) / self.step

    def polynomials(self, spins: np.ndarray) -> np.ndarray:
        """(polynomial, spin)."""
        return self.grid.basis(spins[: R2 + 1])


def tabulated(pulse: Pulse, offset: Offset, span: np.ndarray, values: list[np.ndarray], error: float) -> Table | None:
    """For v within `span`, and spins whose rows up to R2 take these `values`. None if the polynomial is too long."""
    count = cell_count(span, error)
    step = np.ptp(span) / (count - 7) or 1e-3
    v = span.min() + (np.arange(count) - 3) * step
    axes = [Axis(own) for own in values]

    def spins(points: np.ndarray, cells: Any) -> np.ndarray:
        moved = np.repeat(points[:, :, None], len(v[cells]), axis=2)
        moved[:4] += offset.along[:, None, None] * (v[cells] - (offset.slope @ points[:4])[:, None])
        return moved.reshape(len(points), -1)

    corners = np.array([[own.min(), own.max()] for own in values])
    steps = pulse.steps(spins(corners, [0, -1]), error)

    def solved(points: np.ndarray, cells: Any = slice(None)) -> np.ndarray:
        table = spins(points, cells)
        rows = np.hstack(thread_map(lambda part: pulse.solve(table[:, part], steps), spans(table.shape[1], 1024)))
        return rows.T.reshape(points.shape[1], -1)

    def coefficients(grid: SparseGrid, rows: np.ndarray) -> np.ndarray:
        return solve_triangular(grid.basis(grid.points()).T.astype(float), rows, lower=True)

    trial = SparseGrid(axes)
    middle = solved(trial.points())
    tip = np.hypot(*middle.reshape(-1, 12)[:, 4:6].T) + np.hypot(*middle.reshape(-1, 12)[:, 2:4].T)
    cells = np.searchsorted(np.cumsum(tip + 0.2 * tip.mean() + 1e-30), np.linspace(0, 1.199, _TRIAL_CELLS) * tip.sum())
    # What a pulse tips goes as its flip, and the rest as the square of that.
    scale = np.clip(tip.max(), 0.03, 1) ** np.array([2, 2, 2, 2, 1, 1, 1, 1, 1, 1, 2, 2])
    rows, kept = middle.reshape(-1, 12)[cells].reshape(1, -1), trial.indices[:1]
    while fresh := trial.open(kept):
        trial.add(fresh)
        rows = np.vstack([rows, solved(trial.points(len(rows)), cells)])
        sizes = np.abs(coefficients(trial, rows).reshape(len(rows), -1, 12) / scale).max(axis=(1, 2))
        kept = [index for index, size in zip(trial.indices, sizes, strict=True) if size > error]
        if len(kept) > _MOST_POLYNOMIALS:
            return None
    grid = trial.opened()
    if len(grid) > _MOST_POLYNOMIALS:
        return None
    rows = np.vstack([middle, solved(grid.points(1))]) if len(grid) > 1 else middle
    table = np.zeros((count, len(grid), WIDTH), np.float32)
    table[..., :12] = coefficients(grid, rows).reshape(len(grid), count, 12).swapaxes(0, 1)
    # Mz adds up the losses of many pulses, so they must be far smaller than the error.
    loud = np.flatnonzero(table[:, 0, _Q].max() - table[:, 0, _Q] > error * scale[_Q] / 30)
    return Table(table, float(v[0]), float(step), grid, (loud.min(initial=count), loud.max(initial=-1)))


@njit(**BARE)
def find_cells(slope: np.ndarray, isochromats: np.ndarray, cells: np.ndarray) -> tuple[float, float]:
    """Where a block lies in a table, and the lowest and highest of that."""
    for i in range(W):
        position = slope[0] * isochromats[i] + slope[1] * isochromats[W + i] + slope[2] * isochromats[Z * W + i]
        cells[i] = position + slope[3] * isochromats[OFF_RESONANCE * W + i] + slope[4]
    low, high = cells[0], cells[0]
    for i in range(W):
        low, high = min(low, cells[i]), max(high, cells[i])
    return low, high


@njit(**BARE)
def look_up(
    values: np.ndarray,
    polynomials: np.ndarray,
    stride: int,
    count: int,
    cells: np.ndarray,
    work: np.ndarray,
    out: np.ndarray,
) -> None:
    """The twelve rows `out` of a block at `cells` of the flat `values`.

    Its isochromats have `count` `polynomials` each, `stride` apart. `work` has room for `ROOM` floats.
    """
    f, taps = np.float32, work[WIDTH * W :]
    for i in range(W):
        t = f(cells[i] - np.floor(cells[i]))
        low, high = (t + f(1)) * t, (t - f(1)) * (t - f(2))
        taps[i], taps[W + i] = high * t * f(-1 / 6), high * (t + f(1)) * f(0.5)
        taps[2 * W + i], taps[3 * W + i] = low * (t - f(2)) * f(-0.5), low * (t - f(1)) * f(1 / 6)
    for i in range(W):
        a, b, c, d = spread(taps[i]), spread(taps[W + i]), spread(taps[2 * W + i]), spread(taps[3 * W + i])
        total, step = spread(0), count * WIDTH
        for j in range(count):
            at = (np.int64(cells[i]) - 1) * step + j * WIDTH
            low_half = a * load(values, at) + b * load(values, at + step)
            high_half = c * load(values, at + 2 * step) + d * load(values, at + 3 * step)
            total = total + (low_half + high_half) * spread(polynomials[np.uint64(i * stride + j)])
        store(work, i * WIDTH, total)
    for i in range(W):
        for row in range(12):
            out[row * W + i] = work[i * WIDTH + row]


@njit(**FAST)
def fill(
    values: np.ndarray,
    polynomials: np.ndarray,
    slopes: np.ndarray,
    isochromats: np.ndarray,
    kinds: np.ndarray,
    solved: np.ndarray,
) -> bool:
    """Fill these `kinds` of `solved` (block, kind, row). False if an isochromat lies outside the table."""
    cells, work, flat = np.empty(W), np.empty(ROOM, np.float32), values.ravel()
    for block in range(len(isochromats)):
        for number, kind in enumerate(kinds):
            low, high = find_cells(slopes[number], isochromats[block], cells)
            if low < 1 or high >= len(values) - 2:
                return False
            count = polynomials.shape[1]
            look_up(flat, polynomials[block * W :].ravel(), count, count, cells, work, solved[block, kind])
    return True
