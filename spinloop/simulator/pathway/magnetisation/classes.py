"""Spin classes: amplitudes are computed for a few spins, and interpolated to the voxels of a tissue.

Lorentzian T2′ acts during pulses too. Averaging an analytic function of Δf over the line is the same as taking
it at Δf ∓ i R2′ / 2π, for pathways with τ above or below zero, so the interpolant is evaluated there.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from spinloop.parallel import spans, thread_map
from spinloop.simulator.matter import Matter
from spinloop.simulator.numerics import columns, distinct, fingerprints
from spinloop.simulator.pathway.magnetisation.interpolation import Axis, SparseGrid
from spinloop.simulator.pulses import OFF_RESONANCE, R1, R2, Z

MARGIN = 3
"""Half widths of the line by which classes reach beyond the voxels' frequencies."""

_SAMPLE, _CHECKS = 256, 4
_FLAT = 1e-6  # m. A slab whose depth varies by less is one layer of the phantom.
_SLOWEST = 0.05  # 1/s. Rates are interpolated in log(rate + this).
_CHEAP_CLASSES, _MOST_CLASSES = 64, 6000
_MOST_AMPLITUDES = 2**28  # Of classes that are the voxels themselves.
_WIDEST = 50.0  # Hz. The continuation holds only while T2′ is longer than the pulses.


def half_widths(matter: Matter, entries: np.ndarray | slice) -> np.ndarray:
    """In Hz, of the lines of `entries`, as far as they act during the pulses."""
    return np.minimum(matter.r2_prime[entries] / (2 * np.pi), _WIDEST)


class Coordinates:
    """Between a table of spins and the coordinates in which amplitudes are smooth."""

    def __init__(self, frame: np.ndarray, felt: np.ndarray) -> None:
        self.frame, self.felt = frame, felt

    def of(self, spins: np.ndarray) -> np.ndarray:
        x = spins.copy()
        x[: Z + 1] = self.frame @ (spins[: Z + 1] * self.felt[:, None])
        x[[R1, R2]] = np.log(spins[[R1, R2]] + _SLOWEST)
        return x

    def spins(self, x: np.ndarray) -> np.ndarray:
        spins = x.copy()
        spins[: Z + 1] = self.frame.T @ x[: Z + 1]
        spins[[R1, R2]] = np.maximum(np.exp(x[[R1, R2]]) - _SLOWEST, 0)
        return spins


class Classes:
    """The classes of some `entries`. Ask for `wanted` spins and `take` their amplitudes until none is wanted.

    It grows a sparse grid until further polynomials change the amplitudes by less than `allowed`, and checks
    the result on voxels that are not on the grid. If the voxels have fewer distinct values than the grid
    would have points, those become the classes. So they do where the grid is full, if they fit; otherwise
    `error` stays above `allowed`. Amplitudes are (class, term), weighted so that their plain
    norm is that of the signal. A grid that has grown large may have the error `eased`.

    In the end `coefficients` (class, term) goes with `spread`.
    """

    def __init__(
        self, matter: Matter, entries: np.ndarray, coordinates: Coordinates, allowed: float, eased: float, effort: int
    ) -> None:
        self._eased, self._most_amplitudes = eased, effort * _MOST_AMPLITUDES
        self.matter, self.entries, self.coordinates, self.allowed = matter, entries, coordinates, allowed
        x, width = self._points(entries)
        self._broad = bool(width.any())
        # Evenly spaced quantiles of the weight stand for all entries.
        weight = np.cumsum(np.abs(matter.weight[entries]), dtype=float)
        sample = np.searchsorted(weight, (np.arange(_SAMPLE) + 0.5) / _SAMPLE * weight[-1])
        self._sample = x[:, sample], width[sample]
        values = list(x)
        if self._broad:
            values[OFF_RESONANCE] = np.concatenate(
                [x[OFF_RESONANCE] + side * width for side in np.linspace(-1, 1, 7) * MARGIN]
            )
        self.grid = SparseGrid([Axis(v, typical) for v, typical in zip(values, x[:, sample], strict=True)])
        # Under tilted slices the amplitudes change most on a slab's two faces, so those are checked too.
        faces = sample[np.argsort(x[0, sample])[[0, -1]]] if np.ptp(x[0]) > _FLAT else sample[:0]
        self._checks = x[:, np.append(sample[_SAMPLE // (2 * _CHECKS) :: _SAMPLE // _CHECKS], faces)]
        self._checked: np.ndarray | None = None
        self._threshold = allowed / 3
        self.exact: np.ndarray | None = None
        self.coefficients = self._room = np.zeros((0, 0), np.complex64)
        self.scales, self._changes = np.zeros(0), np.zeros(0)
        self.error = 0.0
        self._wanted: np.ndarray | None = None
        self._ask(self.grid.open(self.grid.indices))

    def _points(self, entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.coordinates.of(columns(self.matter.spins, entries)), half_widths(self.matter, entries)

    @cached_property
    def _distinct(self) -> tuple[np.ndarray, np.ndarray]:
        return distinct(fingerprints(np.vstack(self._points(self.entries)).T.copy().view(np.int64)))

    @property
    def wanted(self) -> np.ndarray | None:
        return None if self._wanted is None else self.coordinates.spins(self._wanted)

    def _ask(self, indices: list[tuple[int, ...]]) -> None:
        size, copies = len(self.grid) + len(indices) + self._checks.shape[1], 3 if self._broad else 1
        few = len(self.entries) * copies < 64 * size and len(self._distinct[0]) * copies <= 2 * size
        full = size > _MOST_CLASSES
        if few or (full and len(self._distinct[0]) * copies * self.coefficients.shape[1] <= self._most_amplitudes):
            first, self.exact = self._distinct
            x, width = self._points(self.entries[first])
            self._wanted = np.tile(x, copies)
            self._wanted[OFF_RESONANCE] += np.concatenate([side * width for side in (0, 1, -1)[:copies]])
            return
        if full:
            self.error = self._checked_error()
            return
        self.grid.add(indices)
        self._wanted = self.grid.points(len(self.coefficients))
        if self._checked is None:
            self._wanted = np.hstack([self._wanted, self._checks])

    def take(self, amplitudes: np.ndarray) -> None:
        self._wanted = None
        if self.exact is not None:
            self._take_exact(amplitudes)
            return
        if self._checked is None:
            amplitudes, self._checked = np.split(amplitudes, [-self._checks.shape[1]])
            self.coefficients = self._room = amplitudes[:0]
        known = len(self.coefficients)
        basis = self.grid.basis(self.grid.points(known)).T
        rest = amplitudes.view(np.float32) - basis[:, :known] @ self.coefficients.view(np.float32)
        inverse = solve_triangular(
            basis[:, known:], np.eye(len(basis), dtype=np.float32), lower=True, check_finite=False
        )
        if len(self._room) < len(self.grid):  # A grid grows in many small steps. Pages that stay empty cost nothing.
            self._room = np.empty((2 * len(self.grid), amplitudes.shape[1]), np.complex64)
            self._room[:known] = self.coefficients
        self.coefficients, new = self._room[: len(self.grid)], self._room[known : len(self.grid)]
        np.matmul(inverse, rest, out=new.view(np.float32))
        scales = np.sqrt(np.mean(np.abs(self.grid.basis(self._complex(*self._sample, 1), known)) ** 2, axis=1))
        # The floor keeps rare values, which the sample may miss, from being ignored.
        scales = np.hypot(scales, 0.02)
        self.scales = np.append(self.scales, scales)
        sizes = np.linalg.norm(new, axis=1)
        noise = 2e-6 * np.linalg.norm(self.coefficients[0])
        self._changes = np.append(self._changes, scales * sizes * (sizes > noise))
        if len(self.grid) > _CHEAP_CLASSES and self.allowed < self._eased:
            self.allowed, self._threshold = self._eased, self._eased / 3
        while True:
            indices = self.grid.open(self.grid.indices[i] for i in np.flatnonzero(self._changes > self._threshold))
            if indices:
                self._ask(indices)
                return
            self.error = self._checked_error()
            if not (
                self.error > self.allowed and self._threshold > max(noise, self.allowed * 1e-3)
            ):  # NaN ends it too.
                return
            self._threshold /= 3

    def _checked_error(self) -> float:
        fitted = self.grid.basis(self._checks).T @ self.coefficients
        return float(np.linalg.norm(fitted - self._checked) / np.sqrt(len(fitted)))

    def _take_exact(self, amplitudes: np.ndarray) -> None:
        assert self.exact is not None
        weight = np.abs(self.matter.weight[self.entries])
        self.coefficients, self.error = amplitudes, 0.0
        self.scales = np.sqrt(np.bincount(self.exact, weight) / weight.sum())
        if self._broad:
            middle, above, below = np.split(amplitudes, 3)
            self.coefficients = np.vstack([2 * middle - (above + below) / 2, (above - below) / 2])
            self.scales = np.tile(self.scales, 2)

    def _complex(self, x: np.ndarray, width: np.ndarray, sign: int) -> list[np.ndarray]:
        values = list(x)
        if self._broad:
            values[OFF_RESONANCE] = x[OFF_RESONANCE] - 1j * sign * width
        return values

    def spread(self, coefficients: np.ndarray, sign: int) -> np.ndarray:
        """(row, entry) from `coefficients` (row, class), for pathways whose τ has this `sign`."""
        if self.exact is not None:
            if self._broad:
                level, slope = np.split(coefficients, 2, axis=1)
                coefficients = level - np.complex64(1j * sign) * slope
            return coefficients[:, self.exact]
        out = np.empty((len(coefficients), len(self.entries)), np.complex64)

        def fill(part: slice) -> None:
            out[:, part] = coefficients @ self.grid.basis(self._complex(*self._points(self.entries[part]), sign))

        thread_map(fill, spans(len(self.entries), min(max(2**19 // len(self.grid), 1024), 16384)))
        return out

    def forget(self) -> None:
        """Free the amplitudes, once they are stored elsewhere."""
        self.coefficients = self._room = self.coefficients[:, :0].copy()
        self._checked = None
