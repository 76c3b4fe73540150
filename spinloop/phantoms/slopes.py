"""The gradient of a map that is known only where there is matter."""

from collections.abc import Sequence

import numpy as np


def slopes(values: np.ndarray, known: np.ndarray, size: Sequence[float]) -> np.ndarray:
    """(nx, ny, nz, 3): central differences, one-sided where only one neighbour is `known`, and 0 where none is."""
    out, values = np.zeros((*values.shape, 3), np.float32), np.where(known, values, 0).astype(float)
    for axis, step in enumerate(size):
        own, both = np.moveaxis(values, axis, 0), np.moveaxis(known, axis, 0)
        both = np.pad(both[1:] & both[:-1], ((1, 1), (0, 0), (0, 0))).astype(np.float32)
        rises = np.diff(own, axis=0, prepend=0, append=0) * both
        np.moveaxis(out[..., axis], axis, 0)[:] = (rises[1:] + rises[:-1]) / np.maximum(both[1:] + both[:-1], 1) / step
    return out
