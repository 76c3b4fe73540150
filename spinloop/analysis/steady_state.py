"""Finds where a run's signal has settled."""

from collections.abc import Callable

import numpy as np

_SETTLED = 3e-4  # Of the signal: a small part of a BOLD response.
_SIGNIFICANT = 4.0  # Standard deviations of the later frames.
_SLOWEST = 0.5  # An approach is taken to fade by at least exp(-this) in as long again as it has lasted.


def unsettled_frames(signal: Callable[[np.ndarray], np.ndarray], frames: int) -> int:
    """How many of a run's `frames` come before its steady state. `signal` gives the mean signal of numbered frames.

    An approach is followed as far as it stands out of the later frames' fluctuation, and then extrapolated, since it
    still matters in the tissues of long T1. The answer is at most a third of the frames.
    """
    most = frames // 3
    if most < 2:
        return 0
    early = np.unique(np.concatenate([np.arange(min(most, 24)), np.geomspace(1, most, 24).astype(int) - 1]))
    late = np.unique(
        np.minimum(np.add.outer(np.linspace(most, frames - 1, 5)[:4].astype(int), np.arange(8)), frames - 1)
    )
    steady = signal(late)
    level = np.median(steady)
    if not level > 0:
        return 0
    off = np.abs(signal(early) / level - 1)
    limit = max(_SIGNIFICANT * float(np.std(steady / level)), _SETTLED)
    seen = int(np.argmin(np.append(off > limit, False)))
    if seen < 2:
        # One frame is too few for a rate, and the second lies at the limit or below it.
        return 0 if not seen else _extrapolated(0, off[0], np.log(limit / off[0]), most)
    middle, last = (seen - 1) // 2, seen - 1
    rate = np.log(off[last] / off[middle]) / (early[last] - early[middle])
    return _extrapolated(early[last], off[last], min(rate, -_SLOWEST / early[last]), most)


def _extrapolated(frame: int, off: float, rate: float, most: int) -> int:
    """The first frame at which a deviation `off` in `frame`, falling by exp(`rate`) a frame, has settled."""
    return int(min(frame + max(np.ceil(np.log(_SETTLED / off) / min(rate, -0.01)), 1), most))
