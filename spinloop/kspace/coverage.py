"""Whether samples cover k-space densely enough to make an image without the coils' help."""

import numpy as np
from scipy.spatial import KDTree

_NEAR = 0.6  # Cells. At the Nyquist limit no point is further than half a cell from a line or an arm.
_MOST_MISSED = 0.15
_MOST_PROBES = 20_000


def has_gaps(mask: np.ndarray) -> bool:
    """Whether lines of `mask` (ky, kz) are missing between others, and not only at an edge as under partial Fourier."""
    return bool(np.any(spanned(mask) & ~mask))


def spanned(mask: np.ndarray) -> np.ndarray:
    """The lines that were read, and those that lie between two of them along either axis."""
    between = [
        np.maximum.accumulate(mask, axis) & np.flip(np.maximum.accumulate(np.flip(mask, axis), axis), axis)
        for axis in (0, 1)
    ]
    return between[0] | between[1]


def missed(k: np.ndarray, radius: float = np.inf) -> float:
    """The share of the sampled part of k-space, out to `radius`, that is far from all `k` (sample, axis; cells)."""
    stack = k.shape[1] == 3 and np.abs((k[:, 2] - k[0, 2] + 0.5) % 1 - 0.5).max() < 0.05
    free = 2 if stack else k.shape[1]
    reach = np.full(free, np.linalg.norm(k[:, :2], axis=1).max())
    reach[2:] = np.abs(k[:, 2:free]).max(axis=0)
    reach = np.minimum(np.minimum(reach, np.abs(k[:, :free]).max()), radius)
    rng = np.random.default_rng(0)
    probes = rng.uniform(-1, 1, (_MOST_PROBES, free))
    probes = probes[np.linalg.norm(probes, axis=1) < 1] * reach
    if stack:
        levels = np.arange(k[:, 2].min(), k[:, 2].max() + 0.5)
        probes = np.column_stack([probes, rng.choice(levels[np.abs(levels) <= max(radius, 0.6)], len(probes))])
    near = k[np.linalg.norm(k[:, :free], axis=1) <= np.linalg.norm(reach) + 1]
    # Along a path, samples at the Nyquist limit leave points half a cell from both neighbours.
    steps = np.linalg.norm(np.diff(near, axis=0), axis=1)
    near = np.vstack([near, ((near[1:] + near[:-1]) / 2)[(steps > 0.5) & (steps < 1.2)]])
    if not len(near):
        return 1.0
    return float(np.isinf(KDTree(near, balanced_tree=False).query(probes, distance_upper_bound=_NEAR)[0]).mean())


def is_sparse(k: np.ndarray, radius: float = np.inf) -> bool:
    """Whether `k` (sample, axis) in cells breaks the Nyquist limit over a good part of k-space, out to `radius`."""
    return missed(k, radius) > _MOST_MISSED


def between_lines(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """`values` (ky, kz) with those outside `mask` continued linearly along ky, or taken from the nearest partition."""
    out, lines, filled = values.astype(float), np.arange(len(mask)), np.flatnonzero(mask.any(axis=0))
    for z in filled:
        y = np.flatnonzero(mask[:, z])
        slope = np.median(np.diff(values[y, z]) / np.diff(y)) if len(y) > 1 else 0.0
        out[:, z] = np.interp(lines, y, values[y, z]) + slope * (lines - np.clip(lines, y[0], y[-1]))
    return out[:, filled[np.argmin(np.abs(np.arange(mask.shape[1])[:, None] - filled), axis=1)]]
