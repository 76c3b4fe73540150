"""A pulse's effect on any spin of a tissue, from a table.

Under a constant gradient the effect varies quickly with one number only, the offset v = G·r + Δf - f from resonance.
It is tabulated in that, and is a low polynomial in B1 and the relaxation rates. One table then serves every slice and
every pose. Where the gradient varies, v is the position along it, and Δf joins the polynomial.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from spinloop.parallel import spans, thread_map
from spinloop.simulator.pathway.magnetisation.interpolation import Axis, SparseGrid
from spinloop.simulator.pulses import R2, Pulse
from spinloop.simulator.vectors import WIDTH

MOST_POLYNOMIALS = 48
_NEARLY_CONSTANT = 1.0  # rad across the object, by which a gradient may stray from its mean.
_CELLS_PER_CYCLE = 16  # Cubic interpolation then errs by 3e-5 of an apodised pulse's effect. It goes as the 4th power.
_TRIAL_CELLS = 32
_QUIET = 2  # Errors. A loss of Mz below this swings about its mean from cell to cell, and so errs at random.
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

    Outside the cells `loud`, the pulse takes so little of Mz that one cell can stand for its neighbours.
    """

    values: np.ndarray
    start: float
    step: float
    grid: SparseGrid
    loud: tuple[int, int]

    def cells(self, slopes: np.ndarray) -> np.ndarray:
        """`slopes` that give the cell in place of v."""
        return ((slopes - [0, 0, 0, 0, self.start]) / self.step).round(9)  # So that equal ones compare as equal.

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
        if len(kept) > MOST_POLYNOMIALS:
            return None
    grid = trial.opened()
    if len(grid) > MOST_POLYNOMIALS:
        return None
    rows = np.vstack([middle, solved(grid.points(1))]) if len(grid) > 1 else middle
    table = np.zeros((count, len(grid), WIDTH), np.float32)
    table[..., :12] = coefficients(grid, rows).reshape(len(grid), count, 12).swapaxes(0, 1)
    loud = np.flatnonzero(table[:, 0, _Q].max() - table[:, 0, _Q] > _QUIET * error * scale[_Q])
    return Table(table, float(v[0]), float(step), grid, (loud.min(initial=count), loud.max(initial=-1)))
