"""The directions and the lattice of a path through k-space."""

from itertools import permutations

import numpy as np

from spinloop.data.events import RfShape

STILL = 0.2
"""k that moves by less than this, in 1/m, encodes nothing."""

_TIE = 1.618e-3  # A bias by which ties at 45° fall the same way, whatever the rounding.


def positive(direction: np.ndarray) -> np.ndarray:
    """The unit vector along ±`direction` whose largest component is positive, without rounding dust."""
    largest = np.argmax(np.abs(direction) * (1 - _TIE * np.arange(3)))
    unit = direction / np.linalg.norm(direction) * np.sign(direction[largest])
    unit = np.where(np.abs(unit) < 1e-4, 0, unit)
    return unit / np.linalg.norm(unit)


def find_axes(path: np.ndarray, selection: np.ndarray) -> tuple[np.ndarray, int, bool]:
    """The axes, how many are encoded, and whether all ADCs are parallel lines.

    `path` (adc, point, 3) holds k along each ADC, and `selection` is the excitation's gradient.
    """
    chords = path[:, -1] - path[:, 0]
    read = chords[np.argmax(np.linalg.norm(chords, axis=1))]
    lines = False
    if np.linalg.norm(read) > STILL:
        read = positive(read)
        along = path - path[:, :1]
        # Ramp-sampled lines may catch the foot of a blip.
        lines = (
            np.linalg.norm(along - (along @ read)[..., None] * read, axis=-1).max() < 2e-3 * np.abs(chords @ read).max()
        )
    points = path.reshape(-1, 3) - path.reshape(-1, 3).mean(axis=0)
    directions = np.linalg.eigh(points.T @ points)[1].T[::-1]
    extents = np.ptp(points @ directions.T, axis=0)
    dimensions = int(np.sum(extents > max(STILL, 0.01 * extents[0])))
    normal = positive(directions[2]) if dimensions == 2 else positive(selection) if selection.any() else np.eye(3)[2]
    if selection.any() and abs(normal @ positive(selection)) > 0.999:
        normal = positive(selection)
    if not lines:
        read = np.eye(3)[np.argmax(np.abs(normal) < 0.8)]
    if abs(normal @ read) > 0.9:
        normal = np.eye(3)[2 - np.argmin(np.abs(read[::-1]))]
    normal, read = (
        (positive(normal - (normal @ read) * read), read)
        if lines
        else (normal, positive(read - (normal @ read) * normal))
    )
    return np.array([read, positive(np.cross(normal, read)), normal]), dimensions, bool(lines)


def nearest_axes(axes: np.ndarray) -> np.ndarray:
    """Which of x, y and z stands for each row of `axes`."""
    orders = np.array(list(permutations(range(3))))
    return orders[np.argmax(np.abs(axes)[np.arange(3), orders].sum(axis=1) - _TIE * np.arange(6))]


def lattice_of(k: np.ndarray, fov: float) -> tuple[float, float] | None:
    """The field of view and the offset, in steps, of the lattice on which all `k` lie; None if there is none."""
    ordered = np.sort(k)
    levels = ordered[np.diff(ordered, prepend=-np.inf) > STILL]
    if len(levels) < 2:
        return None
    span = levels[-1] - levels[0]
    finest = np.rint(np.diff(levels) / np.diff(levels).min()).sum() / span
    for candidate in (fov, finest):
        steps = (k - levels[np.argmin(np.abs(levels))]) * candidate
        if np.abs(steps - np.rint(steps)).max() < 0.03 and span * candidate < 16 * len(levels):
            nearest = levels[np.argmin(np.abs(levels))] * candidate
            offset = nearest - np.floor(nearest + 0.25)
            return float(candidate), float(offset) if abs(offset) > 0.01 else 0.0
    return None


def size_for(low: float, high: float) -> int:
    """The matrix size for samples from `low` to `high` steps, of which one side may be left out."""
    if abs(low + high) < 1.05:
        return round(high - low + 1)
    return 2 * int(np.ceil(max(-low, high + 0.5) - 0.05))


def spectrum(shape: RfShape) -> tuple[np.ndarray, np.ndarray]:
    """Rising frequencies in Hz, and how strongly a small flip of this shape excites each."""
    edges = np.linspace(shape.edges[0], shape.edges[-1], min(max(len(shape.edges), 65), 1025))
    area = np.diff(np.interp(edges, shape.edges, np.append(0, np.cumsum(shape.values * np.diff(shape.edges)))))
    count = 64 * len(area)
    return np.fft.fftshift(np.fft.fftfreq(count, edges[1] - edges[0])), np.fft.fftshift(np.abs(np.fft.fft(area, count)))
