"""The grid of an image."""

from dataclasses import dataclass, field

import numpy as np

from spinloop.parallel import spans

_CHUNK_PIXELS = 2**19


@dataclass(frozen=True, eq=False)
class Geometry:
    """A grid whose read, phase and slice directions are the rows of `axes`.

    `matrix` voxels span `fov` (m) along each, and the first `dimensions` are encoded. A `cartesian` scan reads
    straight lines at k = (n - matrix // 2 + lattice) / fov on the other axes. `positions` are those of the
    slices along the last axis; there `fov` is the thickness of one, or of a 3D slab. The receiver has moved the
    grid by `offset` (x, y, z) in m. All of that is in the sequence's frame, which `placement` takes to the patient's.
    """

    axes: np.ndarray
    fov: np.ndarray
    matrix: np.ndarray
    dimensions: int
    cartesian: bool
    lattice: np.ndarray
    positions: np.ndarray
    offset: np.ndarray = field(default_factory=lambda: np.zeros(3))
    placement: np.ndarray = field(default_factory=lambda: np.eye(4))

    @property
    def shape(self) -> tuple[int, int, int]:
        return int(self.matrix[0]), int(self.matrix[1]), int(self.matrix[2]) * len(self.positions)

    @property
    def voxel_size(self) -> np.ndarray:
        return self.fov / self.matrix

    @property
    def affine(self) -> np.ndarray:
        """From voxel indices to metres in the patient's frame."""
        step = self.voxel_size.copy()
        corner = -(self.matrix // 2) * step + [0, 0, self.positions[0]]
        if len(self.positions) > 1 and self.matrix[2] == 1 and np.ptp(self.positions):
            step[2] = np.ptp(self.positions) / (len(self.positions) - 1)
        affine = np.eye(4)
        affine[:3, :3], affine[:3, 3] = self.axes.T * step, self.axes.T @ corner + self.offset
        return self.placement @ affine

    def chunks(self, volumes: int) -> list[slice]:
        """The groups of volumes that are handled at a time."""
        return spans(
            volumes,
            _CHUNK_PIXELS // (self.shape[0] * self.shape[1] * len(self.positions) * max(self.matrix[2] // 8, 1)),
        )

    def stack(self, images: list[np.ndarray]) -> np.ndarray:
        """(read, phase, slice, volume) from images of the shape `matrix`, by volume and then by slice."""
        return np.array([image.T for image in images]).reshape(-1, *self.shape[::-1]).T

    def k_grid(self) -> np.ndarray:
        """(read, phase, slice, axis): the k in 1/m whose inverse FFT is an image on this grid."""
        steps = [(np.arange(n) - n // 2) / fov for n, fov in zip(self.matrix, self.fov, strict=True)]
        return np.stack(np.meshgrid(*steps, indexing="ij"), axis=-1) @ self.axes
