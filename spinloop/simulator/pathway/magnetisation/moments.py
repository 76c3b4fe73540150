"""The integral across a voxel whose k is its own: under a gradient g of the field, or in a pose that does not recur.

The magnetisation across the voxel is a sum of Legendre polynomials, and each is a part. The encoding multiplies the
one of degree n by (-i)ⁿ jₙ(π Δ (k + g τ)) on each axis, where j₀ is the voxel's sinc.
"""

import math
from functools import cache, reduce

import numpy as np
from numba import njit

from spinloop.kernels import FAST
from spinloop.simulator.matter import Matter
from spinloop.simulator.pathway.graph.epoch import Epoch
from spinloop.simulator.pathway.graph.structure import UNITS
from spinloop.simulator.pathway.graph.terms import Terms
from spinloop.simulator.pathway.magnetisation.bessel import bessel_sums
from spinloop.simulator.pathway.magnetisation.quadrature import Weights, gauss
from spinloop.simulator.schedule import Schedule

DEGREES = (256, 256, 256)
"""A part's number is the flat index of its three degrees in this shape."""

_NEGLIGIBLE = 1e-6


@cache
def _legendre(count: int, derivative: bool, size: float) -> np.ndarray:
    """(degree, point): from values at Gauss's points across `size` to their polynomial, or its derivative."""
    table = np.pad(gauss(count)[2], ((0, DEGREES[0] + 1 - count), (0, 0)))
    return np.polynomial.legendre.legder(table) * 2 / size if derivative else table


@njit(**FAST)
def _bounds(middle: np.ndarray, half: np.ndarray, top: int, falls: bool) -> np.ndarray:
    """(angle, degree): about the RMS of jₙ, or more, within `half` of the `middle`; up to 1 unless it `falls`.

    Far out jₙ(x) is sin(x - nπ/2) / x. So a spoiler of whole cycles across the voxel leaves only the odd degrees.
    """
    out = np.empty((len(middle), top + 1), np.float32)
    for i in range(len(middle)):
        farthest, nearest = middle[i] + half[i], max(middle[i] - half[i], 1.0)
        leading, waves = 1.0, (abs(math.sin(middle[i])), abs(math.cos(middle[i])))
        for n in range(top + 1):
            wave = waves[n % 2] + half[i] + (n * (n + 1) / 2 + (nearest <= 1)) / nearest
            # The root mean square of xⁿ, over a range that ends at 1 and begins at `start`.
            power, start = 2 * n + 1, min((middle[i] - half[i]) / max(farthest, 1e-30), 0.999)
            mean = math.sqrt((1 - start**power) / (power * (1 - start)))
            out[i, n] = min(leading * mean, min(wave, 1.0) / nearest if falls else 1.0)
            leading *= farthest / (2 * n + 3)
    return out


class Moments:
    """For the readouts of `epoch`. The model of the spectrum leaves out the voxel on the boolean `axes`.

    A `normal` of the slice, in the scanner's frame, lets points on one axis serve a slice that is a little tilted:
    the magnetisation is then taken as constant in the slice's plane.
    """

    def __init__(
        self, matter: Matter, schedule: Schedule, epoch: Epoch, axes: np.ndarray, normal: np.ndarray | None = None
    ) -> None:
        self._matter, self._epoch, self._axes = matter, epoch, axes
        self.labels = np.zeros(len(schedule.readout_form), int)
        windows, pulse = epoch.program.windows, schedule.readout_pulse[epoch.readouts]
        rotations = np.eye(3)[None] if normal is None else schedule.rotations[schedule.pose[pulse]]
        self._middle = ((windows[:, 4:7] + windows[:, 7:])[:, None] / 2 @ rotations)[:, 0]
        self._half = ((windows[:, 7:] - windows[:, 4:7])[:, None] / 2 @ np.abs(rotations))[:, 0]
        self.main, self._tilt, self._per_hertz = 0, np.zeros((len(windows), 3)), np.zeros(len(windows))
        if normal is not None and axes.any():
            self.main = int(np.argmax(np.abs(normal @ epoch.rotation) * axes))
            normals = normal @ rotations
            self._tilt = np.clip(normals / (normals[:, [self.main]] + 1e-12), -1, 1) * matter.voxel_size / 2
            means = np.array([(p.before[:3] + p.after[:3]) / p.dt.sum() for p in schedule.pulse_forms])
            gradient = (means[schedule.pulse_form[pulse], None] @ rotations)[:, 0, self.main]
            selective = np.abs(gradient) * matter.voxel_size[self.main] > 10  # Hz
            np.divide(1, gradient, out=self._per_hertz, where=selective)

    def parts(
        self, readout: np.ndarray, key: np.ndarray, nodes: np.ndarray, gradients: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """As `Sweeps.parts`, for a slab whose field `gradients` (axis, 2) are about evenly spread in that range."""
        number, size = readout - self._epoch.readouts.start, self._matter.voxel_size
        middle, half = (key[:, 1:] * UNITS[1:]) @ self._epoch.rotation + self._middle[number], self._half[number]
        if self._matter.graded:
            tau = key[:, :1] * UNITS[0] + self._epoch.program.windows[number, 1:3]
            moved = (gradients[:, :, None] * tau[:, None, None]).reshape(len(key), 3, 4)
            middle, half = middle + (moved.max(axis=2) + moved.min(axis=2)) / 2, half + np.ptp(moved, axis=2) / 2
        degrees = [own for own in np.ndindex(*nodes) if sum(own) < nodes.max()]
        degrees += [tuple(own) for own in np.eye(3, dtype=int)[(nodes == 1) & self._tilt.any(axis=0)]]
        bounds = np.ones((len(key), len(degrees)), np.float32)
        for axis, own in enumerate(np.array(degrees).T):
            angles = np.pi * size[axis] * np.abs(middle[:, axis]), np.pi * size[axis] * half[:, axis]
            bounds *= _bounds(*angles, int(own.max()), bool(self._axes[axis]))[:, own]
        row, part = np.nonzero(bounds > _NEGLIGIBLE)
        return row, np.ravel_multi_index(tuple(np.array(degrees).T), DEGREES)[part], bounds[row, part]

    def _coefficients(self, parts: np.ndarray, nodes: np.ndarray, derivative: bool) -> np.ndarray:
        """(part, point) for the polynomial through the points, or for its `derivative` along the main axis."""
        size = self._matter.voxel_size
        tables = [_legendre(n, derivative and axis == self.main, size[axis]) for axis, n in enumerate(nodes.tolist())]
        rows = (table[degree] for table, degree in zip(tables, np.unravel_index(parts, DEGREES), strict=True))
        return reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), a.shape[1] * b.shape[1]), rows)

    def _pairs(self, terms: Terms) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The distinct pairs of a window and a part, and each term's."""
        size = math.prod(DEGREES)
        pairs, index = np.unique((terms.readout - self._epoch.readouts.start) * size + terms.part, return_inverse=True)
        return *np.divmod(pairs, size), index

    def weights(self, terms: Terms, nodes: np.ndarray) -> Weights:
        window, parts, index = self._pairs(terms)
        weights, degrees = self._coefficients(parts, nodes, False), np.unravel_index(parts, DEGREES)
        for axis in np.flatnonzero((nodes == 1) & self._tilt.any(axis=0)):
            own = degrees[axis] > 0
            weights[own] = self._tilt[window[own], axis, None] * self._coefficients(np.zeros(1, int), nodes, True)
        return weights.astype(np.complex64), index

    def weights_per_hertz(self, terms: Terms, nodes: np.ndarray) -> Weights:
        """`weights` for the change with Δf, if that acts as a shift through the slice."""
        window, parts, index = self._pairs(terms)
        return (self._coefficients(parts, nodes, True) * self._per_hertz[window, None]).astype(np.complex64), index

    def factor(self, readout: int, part: int, k: np.ndarray, samples: slice) -> np.ndarray:
        """As `Sweeps.factor`, where the field is constant in the voxel."""
        courses = np.pad(k.reshape(-1, 3), ((0, 0), (0, 1)))
        return self.factors(part, np.zeros((3, 1)), courses).reshape(k.shape[:-1])

    def factors(self, part: int, gradient: np.ndarray, courses: np.ndarray) -> np.ndarray:
        """(sample, point) for the field's `gradient` (3, point), at `courses` (sample, 4) of k and τ."""
        return self.summed(np.array([part]), np.ones((1, gradient.shape[1]), np.complex64), gradient, courses)

    def summed(self, parts: np.ndarray, images: np.ndarray, gradient: np.ndarray, courses: np.ndarray) -> np.ndarray:
        """The sum over `parts` of their `factors` times their `images` (part, point)."""
        degrees = np.column_stack(np.unravel_index(parts, DEGREES))
        turned = np.ascontiguousarray(images * ((-1j) ** degrees.sum(axis=1, keepdims=True)).astype("F"), np.complex64)
        arrays = (np.ascontiguousarray(own, float) for own in (gradient, courses))
        return bessel_sums(degrees, turned, np.pi * self._matter.voxel_size, *arrays)
