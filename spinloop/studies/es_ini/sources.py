"""Time courses of chosen voxels."""

from dataclasses import replace

import numpy as np

from spinloop.parallel import track
from spinloop.recon.inverse import Projection, minimum_norm


def source_courses(projection: Projection, voxels: np.ndarray) -> np.ndarray:
    """(voxel, frame): the minimum-norm estimate of the relative change in the masked `voxels`."""
    index = list(np.nonzero(voxels))
    depth = index.pop(projection.forward.axis)
    window = slice(index[0].min(), index[0].max() + 1), slice(index[1].min(), index[1].max() + 1)
    a, b = (own - part.start for own, part in zip(index, window, strict=True))
    whole = projection.forward
    forward = replace(whole, matrix=whole.matrix[window]).constrained()
    weights = minimum_norm(forward).weights
    chunks = projection.geometry.chunks(projection.frames)
    changes = (forward.change(projection.images(part, window)) for part in track(chunks, "Reconstructing", len(chunks)))
    return np.hstack([(weights[a, b, depth, None] @ change[a, b])[:, 0] for change in changes])
