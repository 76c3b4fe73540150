"""Moving maps from one grid to another."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from spinloop.errors import InputError
from spinloop.phantoms.objects import grid_axes, voxel_sizes

MAX_VOXELS = 80_000_000
Span = tuple[float, float]


def covering(
    half_size: ArrayLike, voxel_size: ArrayLike, z_range: Span | None = None
) -> tuple[list[np.ndarray], tuple[float, float, float]]:
    """The voxel centres of a grid through the isocentre that covers ±`half_size`, and the grid's centre.

    `z_range` keeps only the layers that reach into it.
    """
    size = np.array(voxel_sizes(voxel_size))
    shape = 2 * np.ceil(np.asarray(half_size) / size - 0.5).astype(int) + 1
    axes = grid_axes(shape, size)
    if z_range is not None:
        axes[2] = axes[2][(axes[2] + size[2] / 2 > z_range[0]) & (axes[2] - size[2] / 2 < z_range[1])]
        if not len(axes[2]):
            raise InputError(f"The phantom has nothing between z = {z_range[0]:g} and {z_range[1]:g} m.")
    count = np.prod([float(len(axis)) for axis in axes])
    if count > MAX_VOXELS:
        raise InputError(f"The phantom would have {count:,.0f} voxels, over {MAX_VOXELS:,}. Use larger voxels.")
    return axes, (0.0, 0.0, float(axes[2][len(axes[2]) // 2]))


def box_average(
    volume: np.ndarray, source: list[np.ndarray], target: Sequence[np.ndarray | None], voxel_size: ArrayLike
) -> np.ndarray:
    """The mean over each target voxel of `volume`, taken as linear between its samples and zero outside.

    An axis whose `target` is None stays as it is.
    """
    weights = {}
    for axis, (old, new, width) in enumerate(zip(source, target, np.ravel(voxel_size), strict=True)):
        if new is not None:
            step = old[1] - old[0]
            low, high = (np.clip((new[:, None] - old + side * width / 2) / step, -1, 1) for side in (-1, 1))
            own = (high - high * np.abs(high) / 2 - low + low * np.abs(low) / 2) * step / width
            near = slice(*np.searchsorted(old, [new.min() - width - step, new.max() + width + step]))
            weights[axis], volume = own[:, near].astype(np.float32), volume[(slice(None),) * axis + (near,)]
    for axis in sorted(weights, key=lambda axis: len(weights[axis]) / max(weights[axis].shape[1], 1)):
        volume = _along(weights[axis], volume, axis)
    return volume


def _along(matrix: np.ndarray, volume: np.ndarray, axis: int) -> np.ndarray:
    """`matrix` times each line of `volume` along an `axis`. Unlike `np.tensordot`, it transposes nothing."""
    before, length, after = volume.shape[:axis], volume.shape[axis], volume.shape[axis + 1 :]
    lines = volume.reshape(math.prod(before), length, math.prod(after))
    return (matrix @ lines if after else lines[..., 0] @ matrix.T).reshape(*before, len(matrix), *after)


def inside(signed_distance: np.ndarray, width: float) -> np.ndarray:
    """The fraction of a voxel of this `width` that lies where the distance to a surface is negative."""
    return np.clip(0.5 - signed_distance / width, 0, 1)


def ellipsoid(axes: list[np.ndarray], centre: ArrayLike, radii: ArrayLike) -> np.ndarray:
    """Nearly the signed distance to an ellipsoid, close to its surface."""
    grids = np.meshgrid(*(axis.astype(np.float32) for axis in axes), indexing="ij", sparse=True)
    parts = list(zip(grids, np.ravel(centre).tolist(), np.ravel(radii).tolist(), strict=True))
    level = np.sqrt(sum(((grid - middle) / radius) ** 2 for grid, middle, radius in parts)) + 1e-6
    slope = np.sqrt(sum(((grid - middle) / radius**2) ** 2 for grid, middle, radius in parts)) + 1e-6
    return (level - 1) * np.maximum(level / slope, float(np.min(radii)))
