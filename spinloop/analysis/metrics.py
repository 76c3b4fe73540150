"""Scores of images and of detection."""

import numpy as np

from spinloop.errors import InputError


def nrmse(image: np.ndarray, truth: np.ndarray) -> float:
    """‖image - truth‖ / ‖truth‖, with no scale fitted."""
    if np.shape(image) != np.shape(truth) or not np.any(truth):
        raise InputError(f"The image {np.shape(image)} needs a truth of its shape that is not all zero.")
    return float(np.linalg.norm(np.subtract(image, truth)) / np.linalg.norm(truth))


def tsnr(series: np.ndarray) -> np.ndarray:
    """The mean of |series| (…, frame) over its standard deviation around a straight line."""
    size = np.abs(series).astype(float)
    if size.shape[-1] < 3:
        raise InputError("tSNR needs at least 3 frames.")
    line = np.linalg.qr(np.vander(np.arange(size.shape[-1], dtype=float), 2))[0]
    spread = (size - size @ line @ line.T).std(axis=-1, ddof=2)
    return np.divide(size.mean(axis=-1), spread, out=np.zeros(spread.shape), where=spread > 0)


def roc(scores: np.ndarray, active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """False- and true-positive rates as the threshold on `scores` falls, given which are truly `active`."""
    scores, active = np.ravel(scores), np.ravel(active).astype(bool)
    if active.all() or not active.any():
        raise InputError("A ROC curve needs both active and inactive voxels.")
    order = np.argsort(-scores)
    last = np.append(np.diff(scores[order]) != 0, True)
    false, true = (np.append(0, np.cumsum(kind[order])[last]) / kind.sum() for kind in (~active, active))
    return false, true


def roc_area(scores: np.ndarray, active: np.ndarray) -> float:
    """The area under `roc`."""
    false, true = roc(scores, active)
    return float(np.trapezoid(true, false))


def fwhm(profile: np.ndarray) -> np.ndarray:
    """The full width, in samples, at half the peak of |profile| along its last axis, linear between samples."""
    size = np.pad(np.abs(profile).astype(float), [(0, 0)] * (np.ndim(profile) - 1) + [(1, 1)])
    place, peak = np.arange(size.shape[-1]), np.argmax(size, axis=-1)[..., None]
    half = size.max(axis=-1, keepdims=True) / 2
    low = size <= half
    left = np.max(place * (low & (place < peak)), axis=-1, keepdims=True)
    right = np.min(np.where(low & (place > peak), place, place[-1]), axis=-1, keepdims=True)

    def reach(outer: np.ndarray, inward: int) -> np.ndarray:
        below, above = (np.take_along_axis(size, outer + step, -1) for step in (0, inward))
        return (half - below) / np.maximum(above - below, 1e-300)

    return (right - left - reach(left, 1) - reach(right, -1))[..., 0]


def ghost_ratio(image: np.ndarray, inside: np.ndarray, axis: int = 1, shots: int = 1) -> float:
    """The mean |image| where the ghosts of the object `inside` fall on background, over the mean on the object.

    Ghosts are shifted along `axis` by multiples of the field of view over 2·`shots`. Two voxels around the
    object are left out, for its ringing.
    """
    size = np.abs(image)
    shifts = np.rint(np.arange(1, 2 * shots) * size.shape[axis] / (2 * shots)).astype(int)
    ghosts = np.any([np.roll(inside, shift, axis) for shift in shifts], axis=0)
    ghosts &= ~np.any([np.roll(inside, shift, axis) for shift in range(-2, 3)], axis=0)
    if not ghosts.any():
        raise InputError("No ghost falls on background. Use a larger field of view or a smaller object.")
    return float(size[ghosts].mean() / size[inside].mean())


def slice_leakage(response: np.ndarray, source: int, axis: int = 2) -> np.ndarray:
    """The energy that a signal in slice `source` leaves in each slice, relative to what it leaves in its own."""
    energy = np.sum(np.abs(np.moveaxis(response, axis, 0).reshape(response.shape[axis], -1)) ** 2, axis=1)
    return energy / energy[source]
