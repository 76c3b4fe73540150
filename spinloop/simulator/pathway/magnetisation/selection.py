"""Where pulses select: the slabs that an object is cut into, and the integral across each voxel."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import spherical_jn

from spinloop.simulator.matter import Matter
from spinloop.simulator.numerics import distinct, fingerprints, groups, skeleton
from spinloop.simulator.pulses import Pulse, Z
from spinloop.simulator.schedule import Readout

_SLIGHT_TILT = 60.0  # rad across the object, that pulses may wind at right angles to the main direction.
_THIN = 0.1  # rad across half a voxel, below which a side axis needs only the voxel's centre.


@dataclass(frozen=True, eq=False)
class Selection:
    """What the gradients during the pulses do.

    `band` is how far k strays from a pulse's centre along x, y and z. `frame` has the directions in which
    classes tell positions apart as its rows, and the object is cut into slabs along the first `cuts`.
    `nodes` is the number of points along each axis of a voxel to start with; 1 means its centre.
    """

    band: np.ndarray
    frame: np.ndarray
    cuts: int
    nodes: np.ndarray

    @classmethod
    def of(cls, pulses: list[Pulse], matter: Matter) -> "Selection":
        paths = np.vstack(
            [pulse.path[:: max(len(pulse.path) // 16, 1)] for pulse in pulses] + [-p.before[None, :3] for p in pulses]
        )
        band = np.abs(paths).max(axis=0)
        band[2 * np.pi * band * matter.reach < 1e-6] = 0
        if not band.any():
            return cls(band, np.eye(3), 0, np.ones(3, int))
        frame = np.linalg.eigh(paths.T @ paths)[1].T[::-1]
        cuts = 1
        if 2 * np.pi * np.abs(paths @ frame[1:].T).max() * np.linalg.norm(matter.reach) > _SLIGHT_TILT:
            frame, cuts = np.eye(3)[np.argsort(-band)], int(np.count_nonzero(band))
        elif 2 * np.pi * np.sort(band)[1] * np.linalg.norm(matter.reach) < _SLIGHT_TILT:
            frame = np.eye(3)[np.argsort(-band)]
        angle = np.pi * band * matter.voxel_size
        resolved = (angle >= _THIN) | (band == band.max())
        return cls(band, frame, cuts, np.where(resolved, np.ceil(1.3 * angle + 2), 1).astype(int))

    def slabs(self, matter: Matter) -> list[np.ndarray]:
        """The entries in each slab: one tissue, one voxel thick."""
        if not self.cuts:
            return groups(matter.tissue)
        directions = self.frame[: self.cuts]
        depth = directions @ (matter.spins[: Z + 1] - matter.spins[: Z + 1, :1])
        layers = np.rint(depth / np.linalg.norm(directions * matter.voxel_size, axis=1)[:, None]).astype(np.int64)
        counts = (*(np.ptp(layers, axis=1) + 1), matter.tissue.max() + 1)
        return groups(np.ravel_multi_index((*(layers - layers.min(axis=1)[:, None]), matter.tissue), counts))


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
    offsets = np.meshgrid(*(gauss(n)[0] * d for n, d in zip(nodes, size, strict=True)), indexing="ij")
    return np.reshape(offsets, (3, -1)), np.einsum("i,j,k->ijk", *(gauss(n)[1] for n in nodes)).ravel()


def voxel_weights(k: np.ndarray, nodes: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Weights (row of k, point) for the mean over a voxel of a(r) exp(-i 2π k·r), on the axes with points.

    a is taken as the polynomial through its values, and the exponential is integrated exactly (Filon), so a
    spoiler needs no more points than the slice profile.
    """
    weights = np.ones((len(k), 1), complex)
    for axis in np.flatnonzero(nodes > 1):
        order = np.arange(nodes[axis])
        along = ((-1j) ** order * spherical_jn(order, np.pi * size[axis] * k[:, axis, None])) @ gauss(nodes[axis])[2]
        weights = (weights[:, :, None] * along[:, None]).reshape(len(k), -1)
    return weights


@dataclass(frozen=True, eq=False)
class Sweep:
    """How the integral across a voxel changes in a readout that moves k along a selective axis.

    At sample s it is Σ courses[part, s] · Σ mix[part, m] · (the integral at the first sample's k + steps[m]).
    """

    steps: np.ndarray
    mix: np.ndarray
    courses: np.ndarray


def sweeps(readouts: list[Readout], axes: np.ndarray, size: np.ndarray, error: float) -> tuple[list[Sweep], np.ndarray]:
    """The distinct sweeps along the boolean `axes`, and the index of each readout's."""
    paths = [(readout.k - readout.k[0]) * axes for readout in readouts]
    first, index = distinct(np.concatenate([fingerprints((path * size)[None], 1e-6) for path in paths]))
    found = []
    for path in (paths[i] for i in first):
        angle = np.pi * np.ptp(path, axis=0) * size
        if angle.max() < error:
            found.append(Sweep(path[len(path) // 2][None], np.ones((1, 1)), np.ones((1, len(path)))))
            continue
        points, shares = voxel_points(np.where(angle > 0, np.ceil(angle + 6), 1).astype(int), size)
        waves = np.exp(-2j * np.pi * points.T @ path.T) * np.sqrt(shares / len(path))[:, None]
        columns, weights = skeleton(waves, error)
        rows = np.linalg.svd(np.linalg.qr(waves[:, columns], "r") @ weights, full_matrices=False)[2]
        scale = np.sqrt(len(path))
        found.append(Sweep(path[columns], (weights @ rows.conj().T).T / scale, rows * scale))
    return found, index
