"""How the signal depends on the subject's level: a power series in the few numbers that change from frame to frame.

The exponent holds level · map(point) · course(sample) for each change. A power of that is a power of the map, which
goes into the image, times one of the course, which multiplies the encoded signal, times one of the level.
"""

from dataclasses import dataclass
from math import factorial

import numpy as np

_MOST_POWERS = 200
_LARGEST_SWING = 3.0  # Beyond this the terms cancel, which single precision cannot follow.


@dataclass(frozen=True, eq=False)
class PowerSeries:
    """Row r is the changes to their `powers[r]` (change), which is at most `sizes[r]` of the signal.

    The levels count from `middle`, in units of `half` their range, and each map in units of its `peak`.
    """

    powers: np.ndarray
    sizes: np.ndarray
    middle: np.ndarray
    half: np.ndarray
    peak: np.ndarray

    def __len__(self) -> int:
        return len(self.powers)

    @classmethod
    def of(cls, levels: np.ndarray, peak: np.ndarray, courses: np.ndarray, least: float) -> "PowerSeries | None":
        """For `levels` (term, change) and `courses` (sample, change), down to the size `least`; None if too long.

        A power is judged at the worst point, so a small region's response is kept as exactly as a large one's.
        """
        low, high = levels.min(axis=0), levels.max(axis=0)
        swing = np.abs(courses).max(axis=0) * peak * (high - low) / 2
        if swing.sum() > _LARGEST_SWING:
            return None
        scaled = (levels - (low + high) / 2) / np.where(high > low, (high - low) / 2, 1)
        scaled = scaled[:: max(len(scaled) // 2000, 1)]
        found, waiting = {(0,) * len(peak): 1.0}, [(0,) * len(peak)]
        while waiting:
            below = waiting.pop()
            for change in np.flatnonzero(swing):
                powers = (*below[:change], below[change] + 1, *below[change + 1 :])
                if powers not in found:
                    size = np.prod(swing**powers) / np.prod([factorial(n) for n in powers])
                    size *= np.sqrt(np.mean(np.prod(scaled**powers, axis=1) ** 2))
                    if size > least:
                        found[powers] = float(size)
                        waiting.append(powers)
            if len(found) > _MOST_POWERS:
                return None
        table = np.array(list(found), int).reshape(len(found), -1)
        return cls(table, np.array(list(found.values())), (low + high) / 2, (high - low) / 2, peak)

    def weights(self, levels: np.ndarray) -> np.ndarray:
        """(term, row) for `levels` (term, change)."""
        return _raised((levels - self.middle) / np.where(self.half > 0, self.half, 1), self.powers)

    def maps(self, maps: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """(row, point) for `maps` (change, point)."""
        scaled = (maps / np.where(self.peak > 0, self.peak, 1)[:, None]).astype(np.float32)
        return _raised(scaled.T, self.powers[rows]).T

    def courses(self, courses: np.ndarray) -> np.ndarray:
        """(row, sample) for the complex `courses` (sample, change)."""
        factorials = np.array([np.prod([factorial(n) for n in powers]) for powers in self.powers])
        return (_raised(-courses * self.peak * self.half, self.powers) / factorials).T


def _raised(values: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """(item, row): the product of `values` (item, change) to each row of `powers`."""
    out = np.ones((len(powers), len(values)), values.dtype)
    for row, change in np.argwhere(powers):
        out[row] *= values[:, change] ** int(powers[row, change])
    return out.T
