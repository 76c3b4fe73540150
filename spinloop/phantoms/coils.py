"""Receive coils: arrays of circular loops, and sensitivity maps on a grid."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, runtime_checkable

import numpy as np
from numba import njit
from numpy.typing import ArrayLike
from scipy import ndimage
from scipy.constants import mu_0

from spinloop.data.conductivity import conductivity
from spinloop.data.events import GAMMA
from spinloop.errors import InputError
from spinloop.kernels import FAST
from spinloop.phantoms.losses import WIRE, eddy_overlap, wire_resistance
from spinloop.phantoms.objects import Phantom

_NOISE_FIGURE = 10 ** (0.5 / 10)  # Of a preamplifier that is matched to its loaded loop.
_MIDDLE = 0.1  # The share of a map's voxels that counts as its middle.
_USUAL_FIELD = 3.0  # T


@runtime_checkable
class Coils(Protocol):
    """Receive coils, fixed to the scanner."""

    @property
    def noise_covariance(self) -> np.ndarray:
        """(coil, coil): how the coils' noise is related. `thermal_covariance` gives its size."""

    def sensitivities(self, positions: np.ndarray) -> np.ndarray:
        """Complex sensitivities (point, coil) at `positions` (point, 3) in m."""


@dataclass(frozen=True, eq=False, repr=False)
class LoopArray:
    """Circular loops with `centres` (loop, 3) and `radii` in m, and axes along `normals`.

    The sensitivity is Bx - iBy of the loop's static field (Biot-Savart), scaled so that the root sum of
    squares is 1 at `reference`. Noise comes from the loops, their preamplifiers and a conductor around the isocentre,
    which is a sphere of `load_radius` or an ellipsoid with three such semi-axes. `noise` is a factor on it.

    Loops that are wound `in_series` make one channel. If B0 points along another `field_axis` than z, the two axes
    that follow it take the place of x and y.
    """

    centres: np.ndarray
    normals: np.ndarray
    radii: np.ndarray
    reference: tuple[float, float, float] = (0.0, 0.0, 0.0)
    load_radius: float | tuple[float, float, float] = 0.085
    noise: float = 1.0
    in_series: bool = False
    field_axis: str = "z"

    def __post_init__(self) -> None:
        centres, normals = (np.atleast_2d(np.asarray(v, float)) for v in (self.centres, self.normals))
        length = np.linalg.norm(normals, axis=-1, keepdims=True)
        radii = np.ravel(self.radii).astype(float)
        if centres.shape != (len(normals), 3) or normals.shape != centres.shape or not np.all(length > 0):
            raise InputError("A loop array needs centres and non-zero normals, both of the shape (loops, 3).")
        if len(radii) not in (1, len(centres)) or not np.all(radii > 0):
            raise InputError("A loop array needs one radius above 0 m, or one for each loop.")
        object.__setattr__(self, "centres", centres)
        object.__setattr__(self, "normals", normals / length)
        object.__setattr__(self, "radii", np.broadcast_to(radii, len(centres)).copy())

    def __repr__(self) -> str:
        return f"LoopArray({len(self.radii)} loops)"

    def _fields(self, positions: ArrayLike) -> np.ndarray:
        """(point, channel)."""
        order = np.roll(np.arange(3), 2 - "xyz".index(self.field_axis))
        points = np.ascontiguousarray(np.asarray(positions, float).reshape(-1, 3).T[order])
        centres, normals = (np.ascontiguousarray(own[:, order]) for own in (self.centres, self.normals))
        fields = _loop_fields(points, centres, normals, self.radii)
        return fields.sum(axis=1, keepdims=True) if self.in_series else fields

    @cached_property
    def _scale(self) -> float:
        size = float(np.linalg.norm(self._fields(self.reference)))
        if size < 1e-6:
            raise InputError("The loops receive nothing from their reference point. Choose another point.")
        return 1 / size

    def sensitivities(self, positions: np.ndarray) -> np.ndarray:
        return self._fields(positions) * np.float32(self._scale)

    @property
    def unit_field(self) -> float:
        """The transverse field in T/A of a loop where its sensitivity is 1."""
        return mu_0 / (2 * np.pi * self._scale)

    def load_resistance(self, field: float) -> np.ndarray:
        """(loop, loop) in Ω, that the conductor adds at `field` T."""
        loops = tuple(map(tuple, np.column_stack([self.centres, self.normals, self.radii])))
        overlap = eddy_overlap(loops, tuple(np.broadcast_to(self.load_radius, 3)))
        return conductivity(field) * (2 * np.pi * GAMMA * field) ** 2 * overlap

    def noise_resistance(self, field: float) -> np.ndarray:
        """(channel, channel) in Ω: the resistance that would make all of the noise at `field` T."""
        loaded = self.load_resistance(field) + np.diag(wire_resistance(self.radii, field))
        loaded = loaded.sum(keepdims=True) if self.in_series else loaded
        return self.noise**2 * (loaded + (_NOISE_FIGURE - 1) * np.diag(np.diag(loaded)))

    @cached_property
    def noise_covariance(self) -> np.ndarray:
        """At 3 T, with a mean of 1 on the diagonal."""
        resistance = self.noise_resistance(_USUAL_FIELD)
        return resistance / (np.diag(resistance).mean() or 1)


@njit(**FAST)
def _loop_fields(points: np.ndarray, centres: np.ndarray, normals: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Bx - iBy of each loop in closed form, with elliptic integrals by the arithmetic-geometric mean."""
    count = points.shape[1]
    out = np.empty((count, len(radii)), np.complex64)
    real, imag = np.empty(512), np.empty(512)
    for start in range(0, count, 512):
        xs, ys, zs = (
            points[0, start : start + 512],
            points[1, start : start + 512],
            points[2, start : start + 512],
        )
        for loop, a in enumerate(radii):
            cx, cy, cz = centres[loop]
            nx, ny, nz = normals[loop]
            for i in range(len(xs)):
                x, y, z = xs[i] - cx, ys[i] - cy, zs[i] - cz
                height = x * nx + y * ny + z * nz
                x, y, z = x - height * nx, y - height * ny, z - height * nz
                rho2 = x * x + y * y + z * z + 1e-10 * a * a
                rho = math.sqrt(rho2)
                lift = height * height + max((WIRE * a) ** 2 - (a - rho) ** 2 - height * height, 0.0)
                near, far = (a - rho) ** 2 + lift, (a + rho) ** 2 + lift
                mean, root, weight, total = 1.0, math.sqrt(near / far), 0.5, 2 * a * rho / far
                for _ in range(6):
                    weight *= 2
                    total += weight * ((mean - root) / 2) ** 2
                    mean, root = (mean + root) / 2, math.sqrt(mean * root)
                first = math.pi / (2 * mean) / math.sqrt(far)
                second = first * (1 - total) / near
                axial = first + (a * a - rho2 - lift) * second
                radial = height / rho2 * ((a * a + rho2 + lift) * second - first)
                real[i], imag[i] = axial * nx + radial * x, -(axial * ny + radial * y)
            for i in range(len(xs)):
                out[start + i, loop] = complex(real[i], imag[i])
    return out


@dataclass(frozen=True, eq=False, repr=False)
class CoilMaps:
    """Complex `maps` (coil, nx, ny, nz) with their `affine` from voxel indices to m.

    Between voxel centres they are linear, and beyond the grid they keep the value at its edge. Neither their
    unit nor that of `covariance` sets the SNR. In their middle, that is `head32`'s, or else `snr`: the SNR of the
    magnitude of 1 mm³ of relaxed water that is sampled for 1 s, with the coils combined at their best.
    """

    maps: np.ndarray
    affine: np.ndarray
    covariance: np.ndarray | None = None
    snr: float | None = None

    def __post_init__(self) -> None:
        maps = np.asarray(self.maps)
        if maps.ndim != 4 or not maps.size or maps.dtype.kind not in "biufc" or not np.isfinite(maps).all():
            raise InputError(f"Coil maps must be finite, with the shape (coil, nx, ny, nz), not {maps.shape}.")
        object.__setattr__(self, "maps", maps.astype(np.complex64))
        matrix = self.noise_covariance
        square = matrix.shape == (len(maps), len(maps)) and np.allclose(matrix, matrix.conj().T)
        if not square or np.linalg.eigvalsh(matrix)[0] <= 0:
            raise InputError(f"The noise covariance must be Hermitian, positive and {len(maps)} × {len(maps)}.")
        if self.snr is not None and not (isinstance(self.snr, int | float) and 0 < self.snr < np.inf):
            raise InputError(f"The SNR of coil maps must be a number above 0, not {self.snr!r}.")

    def __repr__(self) -> str:
        return f"CoilMaps({self.maps.shape})"

    @property
    def noise_covariance(self) -> np.ndarray:
        return np.eye(len(self.maps)) if self.covariance is None else np.asarray(self.covariance)

    @cached_property
    def middle(self) -> np.ndarray:
        """The sensitivities (point, coil) in the tenth of the voxels with signal that lies nearest to their centre."""
        index = np.argwhere(self.maps.any(axis=0))
        if not len(index):
            raise InputError("The coil maps are 0 everywhere. Give maps that receive something.")
        distances = np.linalg.norm((index - index.mean(axis=0)) @ self.affine[:3, :3].T, axis=1)
        return self.maps[:, *index[distances <= np.quantile(distances, _MIDDLE)].T].T.astype(complex)

    def check_coverage(self, phantom: Phantom) -> None:
        """Refuse maps that miss part of the object. An axis with one voxel holds everywhere along it."""
        step = max(round((np.prod(phantom.shape) / 1e5) ** (1 / 3)), 1)
        some = (slice(None, None, step),) * 3
        filled = np.argwhere(np.any([tissue.pd[some] != 0 for tissue in phantom.tissues], axis=0)) * step
        to_index = np.linalg.inv(self.affine) @ phantom.affine
        index, shape = filled @ to_index[:3, :3].T + to_index[:3, 3], np.array(self.maps.shape[1:])
        outside = ((np.abs(index - (shape - 1) / 2) > shape / 2 + 1) & (shape > 1)).any(axis=1)
        if len(outside) and outside.mean() > 0.02:
            raise InputError(
                f"The coil maps miss {outside.mean():.0%} of the phantom. Check their affine, or extend them."
            )

    def sensitivities(self, positions: np.ndarray) -> np.ndarray:
        index = np.linalg.solve(self.affine[:3, :3], (positions - self.affine[:3, 3]).T)
        nearest = np.clip(np.round(index), 0, np.array(self.maps.shape[1:])[:, None] - 1).astype(int)
        if np.allclose(index, nearest, atol=1e-6):
            return np.ascontiguousarray(self.maps[:, *nearest].T)
        return np.column_stack([ndimage.map_coordinates(m, index, order=1, mode="nearest") for m in self.maps])
