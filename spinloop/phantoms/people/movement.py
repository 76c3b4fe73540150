"""How a person moves who tries to lie still."""

import numpy as np
from scipy import ndimage, signal

from spinloop.phantoms.motion import Motion
from spinloop.phantoms.people.chance import LENGTH, START, Sampled, coloured, stream
from spinloop.phantoms.people.vitals import Vitals

DISPLACEMENT = 0.13e-3
"""The mean framewise displacement in m, at a TR of 2 s and over any five minutes about."""

_DWELL, _FRAME = 0.05, 2.0  # s
_RADIUS = 0.05  # m. Rotations count as arcs on this.
# The parts below are in mm along x, y and z and of arc about them, before all are scaled to DISPLACEMENT.
_DIRECTIONS = np.array([0.4, 0.7, 1.0, 1.0, 0.5, 0.5])  # A head on its pillow mostly nods.
_DRIFT, _DRIFT_KNEE = 0.4, 0.001  # And Hz.
_SWAY, _SWAY_KNEE = 0.02, 0.1
_NOD = np.array([0.0, 0.015, 0.015, 0.012, 0.0, 0.0])  # For one standard deviation of the belt.
_JERK, _JERK_SPREAD, _JERK_INTERVAL, _JERK_TIME = 0.07, 0.6, 45.0, 0.2  # Log-normal; s between them; s of each.
_SETTLING = 0.02  # 1/s. After a jerk the head sinks back.


def head_motion(vitals: Vitals, seed: int) -> Motion:
    """Drift, sway, jerks, and nodding with each breath. The head starts at rest at the first frame."""
    rng, times = stream(seed, "motion"), np.arange(round((START + LENGTH) / _DWELL)) * _DWELL

    def slow(knee: float, dwell: float) -> np.ndarray:
        return np.column_stack(
            [coloured(lambda f: 1 / (1 + (f / knee) ** 2) ** 2, dwell, rng)(times) for _ in range(6)]
        )

    jerks, count = np.zeros((len(times), 6)), rng.poisson(times[-1] / _JERK_INTERVAL)
    sizes = _JERK * np.exp(_JERK_SPREAD * rng.standard_normal((count, 1))) * rng.standard_normal((count, 6))
    jerks[rng.integers(len(times), size=count)] = sizes
    jerks = ndimage.gaussian_filter1d(jerks, _JERK_TIME / _DWELL, axis=0)
    jerks = signal.lfilter([1], [1, -np.exp(-_SETTLING * _DWELL)], jerks, axis=0)
    belt = vitals.traces["respiratory"]
    breath = Sampled(vitals.waves["respiratory"].real, belt.dwell, belt.start)(times)
    table = (_DRIFT * slow(_DRIFT_KNEE, 2.0) + _SWAY * slow(_SWAY_KNEE, 0.25) + jerks) * _DIRECTIONS
    table += np.outer(breath, _NOD)
    table = (table - table[0]) * DISPLACEMENT / np.abs(np.diff(table[:: round(_FRAME / _DWELL)], axis=0)).sum(1).mean()
    return Motion(times, table[:, :3], np.degrees(table[:, 3:] / _RADIUS))
