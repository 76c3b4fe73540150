"""What studies know of the subject, to choose the voxels that they score. No reconstruction sees it."""

import numpy as np

from spinloop.data.geometry import Geometry
from spinloop.phantoms.objects import Phantom


def tissue_map(subject: Phantom, *names: str) -> np.ndarray:
    """The summed density of the named tissues, on the phantom's grid."""
    return np.sum([tissue.pd for tissue in subject.tissues if tissue.name in names], axis=0)


def gathered(values: np.ndarray, subject: Phantom, grid: Geometry) -> np.ndarray:
    """A map on the phantom's grid as its mean over each voxel of `grid`, whose axes must be the scanner's."""
    out = values.transpose(np.argmax(np.abs(grid.axes), axis=1))
    for axis, direction in enumerate(grid.axes):
        along = np.argmax(np.abs(direction))
        centres = grid.affine[along, 3] + grid.affine[along, axis] * np.arange(grid.shape[axis])
        wide, narrow = grid.voxel_size[axis], subject.voxel_size[along]
        shared = (wide + narrow) / 2 - np.abs(np.subtract.outer(centres, subject.axes[along]))
        out = np.moveaxis(np.tensordot(np.clip(shared, 0, min(wide, narrow)) / wide, out, (1, axis)), 0, axis)
    return out


def richest(values: np.ndarray, subject: Phantom, grid: Geometry) -> np.ndarray:
    """The voxels of `grid` that have at least half as much of a map as the one with most."""
    mean = gathered(values, subject, grid)
    return mean >= mean.max() / 2
