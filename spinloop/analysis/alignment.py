"""Finds the flip, exchange of axes or shift by which an image would fit a target much better."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import permutations, product

import numpy as np
from scipy import fft

MUCH_BETTER = 0.7
"""A copy is reported if it leaves less than this share of the error."""

_LEAST_GAIN = 0.01
_AS_GOOD = 1.1  # Of the least error. Within it, the copy with the fewest changes is taken.
_FRACTIONS = np.array([0, -0.25, 0.25, -0.5, 0.5])  # Of a voxel.


@dataclass(frozen=True)
class Alignment:
    """`np.roll(np.flip(image.transpose(order), flipped), shift)` has this relative `error` at its best scale."""

    order: tuple[int, ...]
    flipped: tuple[int, ...]
    shift: tuple[float, ...]
    error: float

    @property
    def changes(self) -> int:
        return 2 * (self.order != (0, 1, 2)) + len(self.flipped) + any(self.shift)

    def __str__(self) -> str:
        moved = [name for axis, name in enumerate("xyz") if self.order[axis] != axis]
        steps = [f"with the axes {' and '.join(moved)} exchanged"] * bool(moved)
        steps += [f"flipped along {' and '.join('xyz'[axis] for axis in self.flipped)}"] * bool(self.flipped)
        shifts = [f"{value:+g} along {name}" for name, value in zip("xyz", self.shift, strict=True) if value]
        return ", then ".join(steps + [f"shifted by {' and '.join(shifts)} (voxels)"] * bool(shifts))


def fitted_error(product: float, energy: float, target_energy: float) -> float:
    """‖s·a - b‖ / ‖b‖ at the best s, from Σab, Σa² and Σb²."""
    return float(np.sqrt(max(1 - max(product, 0) ** 2 / (energy * target_energy or 1), 0)))


def misfit(image: np.ndarray, target: np.ndarray) -> float:
    return fitted_error(
        *(float(np.sum(a * b, dtype=float)) for a, b in ((image, target), (image, image), (target, target)))
    )


def _best_shift(cross: np.ndarray) -> tuple[np.ndarray, float]:
    """Where the correlation with this spectrum peaks, to a quarter of a voxel, and its value there."""
    shape = np.array(cross.shape)
    peak = (np.unravel_index(np.argmax(fft.ifftn(cross).real), cross.shape) + shape // 2) % shape - shape // 2
    near = cross / cross.size
    for place, size in zip(peak, shape, strict=True):
        near = np.tensordot(near, np.exp(2j * np.pi * np.outer(fft.fftfreq(size), place + _FRACTIONS)), (0, 0))
    best = np.unravel_index(np.argmax(near.real.round(9)), near.shape)
    return peak + _FRACTIONS[list(best)], float(near.real[best])


def alignments(image: np.ndarray, targets: Sequence[np.ndarray], exchange: bool = True) -> list[Alignment]:
    """Each flip of the real `image` (x, y, z), unshifted and at its best shift, against each of the `targets`."""
    image, *units = (own / (np.linalg.norm(own.astype(float)) or 1) for own in (image, *targets))
    spectra, long = [fft.fftn(unit) for unit in units], [axis for axis in range(3) if image.shape[axis] > 1]
    found = []
    for order in permutations(range(3)) if exchange else [(0, 1, 2)]:
        if image.transpose(order).shape != image.shape or any(order[a] != a for a in range(3) if a not in long):
            continue
        for flags in product((False, True), repeat=len(long)):
            flipped = tuple(np.compress(flags, long).tolist())
            copy = np.flip(image.transpose(order), flipped)
            own = fft.fftn(copy).conj()
            for unit, spectrum in zip(units, spectra, strict=True):
                shift, correlation = _best_shift(own * spectrum)
                found.append(Alignment(order, flipped, (0.0, 0.0, 0.0), misfit(copy, unit)))
                found.append(Alignment(order, flipped, tuple(shift.tolist()), fitted_error(correlation, 1, 1)))
    return found


def misalignment(image: np.ndarray, targets: Sequence[np.ndarray]) -> tuple[float, Alignment | None]:
    """The error of `image` against the target that it fits best, and any copy of it that fits one much better."""
    found, error = alignments(image, targets), min(misfit(image, target) for target in targets)
    least = min(own.error for own in found)
    best = min((own for own in found if own.error <= _AS_GOOD * least + 1e-3), key=lambda own: (own.changes, own.error))
    return error, best if best.changes and best.error < min(MUCH_BETTER * error, error - _LEAST_GAIN) else None
