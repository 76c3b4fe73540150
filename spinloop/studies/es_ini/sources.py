"""Time courses of chosen voxels."""

import numpy as np

from spinloop.parallel import track
from spinloop.recon.inverse import Projection, minimum_norm


def source_courses(projection: Projection, voxels: np.ndarray) -> np.ndarray:
    """(voxel, frame): the minimum-norm estimate of the relative change in the masked `voxels`."""
    index = list(np.nonzero(voxels))
    depth = index.pop(projection.forward.axis)
    forward = projection.forward.constrained()
    weights = minimum_norm(forward).weights[*index, depth, None]
    chunks = track(projection.changes(forward), "Reconstructing", len(projection.geometry.chunks(projection.frames)))
    return np.hstack([(weights @ change[*index])[:, 0] for change in chunks])
