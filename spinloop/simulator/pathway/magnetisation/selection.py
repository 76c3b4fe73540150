"""Where pulses select: the slabs that an object is cut into, and the points that each voxel needs."""

from dataclasses import dataclass

import numpy as np

from spinloop.simulator.matter import Matter
from spinloop.simulator.numerics import groups
from spinloop.simulator.pulses import Pulse, Z

_SLIGHT_TILT = 60.0  # rad across the object, that pulses may wind at right angles to the main direction.
_PARALLEL = 3.0  # The same, up to which directions count as one. Slabs follow the tilt of parallel slices.
_THIN = 0.1  # rad across half a voxel, below which a side axis needs only the voxel's centre.
_POINTS_PER_RAD = 0.6  # A little above the 1/2 at which Gauss's rule begins to converge. Slabs add more if they must.


@dataclass(frozen=True, eq=False)
class Selection:
    """What the gradients during the pulses do.

    `band` is how far k strays from a pulse's centre along x, y and z. `frame` has the directions in which
    classes tell positions apart as its rows, and the object is cut into slabs along the first `cuts`.
    `nodes` is the number of points along each axis of a voxel to start with; 1 means its centre. `normal` is the
    direction in which the pulses select most, and `aslant` the one of theirs that is farthest from the slabs' own.
    """

    band: np.ndarray
    frame: np.ndarray
    cuts: int
    nodes: np.ndarray
    normal: np.ndarray
    aslant: np.ndarray

    @classmethod
    def of(cls, pulses: list[Pulse], matter: Matter) -> "Selection":
        paths = np.vstack(
            [pulse.path[:: max(len(pulse.path) // 16, 1)] for pulse in pulses] + [-p.before[None, :3] for p in pulses]
        )
        band = np.abs(paths).max(axis=0)
        band[2 * np.pi * band * matter.reach < 1e-6] = 0
        if not band.any():
            return cls(band, np.eye(3), 0, np.ones(3, int), np.zeros(3), np.zeros(3))
        frame = np.linalg.eigh(paths.T @ paths)[1].T[::-1]
        cuts, normal = 1, frame[0]
        across = 2 * np.pi * np.linalg.norm(matter.reach)
        off_normal, off_axis = across * np.abs(paths @ frame[1:].T).max(), across * np.sort(band)[1]
        if off_normal > _SLIGHT_TILT:
            frame, cuts = np.eye(3)[np.argsort(-band)], int(np.count_nonzero(band))
        elif off_axis < (_PARALLEL if off_normal < _PARALLEL else _SLIGHT_TILT):
            frame = np.eye(3)[np.argsort(-band)]
        angle = np.pi * band * matter.voxel_size
        resolved = (angle >= _THIN) | (band == band.max())
        nodes = np.where(resolved, np.ceil(_POINTS_PER_RAD * angle + 1.6), 1).astype(int)
        # Where no path leaves the slabs' direction, the longest is taken.
        aslant = paths[np.argmax(np.linalg.norm(paths @ frame.T * [1e-6, 1, 1], axis=1))]
        return cls(band, frame, cuts, nodes, normal, aslant / np.linalg.norm(aslant))

    def slabs(self, matter: Matter) -> list[np.ndarray]:
        """The entries in each slab: one tissue, one voxel thick."""
        if not self.cuts:
            return groups(matter.tissue)
        directions = self.frame[: self.cuts]
        depth = directions @ (matter.spins[: Z + 1] - matter.spins[: Z + 1, :1])
        layers = np.rint(depth / np.linalg.norm(directions * matter.voxel_size, axis=1)[:, None]).astype(np.int64)
        counts = (*(np.ptp(layers, axis=1) + 1), matter.tissue.max() + 1)
        return groups(np.ravel_multi_index((*(layers - layers.min(axis=1)[:, None]), matter.tissue), counts))
