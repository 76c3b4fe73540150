"""The haemodynamic response of one person, whose shape differs from region to region."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from spinloop.data.paradigm import Glover
from spinloop.phantoms.people.chance import Smooth, stream

# Read off GLMsingle's library: the time to the peak in s, the width at half of it in s, and the undershoot's depth.
_PEAKS, _WIDTHS, _DEPTHS = (2.7, 3.4, 4.3, 5.1, 5.7), (3.1, 3.2, 3.8, 4.7, 5.0), (0.34, 0.08, 0.07, 0.04, 0.01)
_UNDERSHOOT_TIMES, _UNDERSHOOT_SHAPE = (7.1, 10.7, 14.0, 15.0, 15.0), 14.0  # Not later, so that it is over by 40 s.
_OF_THE_PERSON, _REGION_WIDTH = 0.6, 0.02  # The share of the variance that all regions have in common; m.


@dataclass(frozen=True, eq=False)
class Responses:
    """`level` and `regions` say how slow the response is, in standard deviations. `size` scales all responses."""

    level: float
    regions: Smooth
    size: float

    @classmethod
    def of(cls, seed: int, spread: float) -> "Responses":
        rng = stream(seed, "response")
        level, size = rng.standard_normal(2).tolist()
        return cls(level, Smooth.drawn(_REGION_WIDTH, rng), 1 + spread * size)

    def __call__(self, places: np.ndarray) -> tuple[Glover, float]:
        local = float(self.regions.at(places).mean()) if len(places) else 0.0
        slowness = ndtr(np.sqrt(_OF_THE_PERSON) * self.level + np.sqrt(1 - _OF_THE_PERSON) * local)
        peak = _PEAKS[0] + float(slowness) * (_PEAKS[-1] - _PEAKS[0])
        width, depth, late = (float(np.interp(peak, _PEAKS, own)) for own in (_WIDTHS, _DEPTHS, _UNDERSHOOT_TIMES))
        shape = 8 * np.log(2) * (peak / width) ** 2
        return Glover(shape, peak / shape, _UNDERSHOOT_SHAPE, late / _UNDERSHOOT_SHAPE, depth), self.size
