"""What a real scanner adds: late gradients, eddy currents, phase errors, drift and thermal noise."""

from collections.abc import Callable
from typing import Literal

import numpy as np
from pydantic import Field, field_validator

from spinloop.data.timeline import Timeline
from spinloop.parallel import thread_map
from spinloop.settings import Settings
from spinloop.simulator.numerics import gaussian

TYPICAL_NOISE = 0.015
"""The standard deviation of a complex sample of 1 s dwell time at `noise=1`, in mm³ of relaxed water.

It gives 3 mm EPI an SNR near 100 at the centre of a head array, as is usual at 3 T.
"""

_NOISE_BLOCK = 2048  # Samples with a random stream of their own.
_NOISE_STREAM, _SHOT_STREAM = 2, 3


class EddyCurrent(Settings):
    """After a gradient step on `axis`, a fraction `amplitude` of it is missing and returns exponentially."""

    axis: Literal["x", "y", "z"]
    amplitude: float = Field(ge=-0.5, le=0.5, description="fraction of the step")
    time_constant: float = Field(gt=0, le=10, description="s")


class Imperfections(Settings):
    """Errors of the scanner. Each is off by default.

    A sample read with a positive gradient gains the phase `odd_even_phase + odd_even_slope · r +
    odd_even_curvature · r²` (per axis), and one read with a negative gradient loses it. Each shot is
    received with a random phase of standard deviation `shot_phase`.
    """

    gradient_delay: tuple[float, float, float] = Field(default=(0.0, 0.0, 0.0), description="s, for x, y and z")
    eddy_currents: tuple[EddyCurrent, ...] = ()
    odd_even_phase: float = Field(default=0.0, description="rad")
    odd_even_slope: tuple[float, float, float] = Field(default=(0.0, 0.0, 0.0), description="rad/m")
    odd_even_curvature: tuple[float, float, float] = Field(default=(0.0, 0.0, 0.0), description="rad/m²")
    shot_phase: float = Field(default=0.0, ge=0, description="rad")
    drift: float = Field(default=0.0, ge=-10, le=10, description="Hz/s")

    @field_validator("gradient_delay")
    @classmethod
    def _in_seconds(cls, delays: tuple[float, ...]) -> tuple[float, ...]:
        if max(map(abs, delays)) > 1e-3:
            raise ValueError("a delay is over 1 ms. Give delays in s, such as 2e-6 for 2 µs.")
        return delays

    def moment(self, timeline: Timeline) -> Callable[[np.ndarray], np.ndarray]:
        """The gradient moment that the scanner really plays, as a function of time."""
        if not any(self.gradient_delay) and not self.eddy_currents:
            return timeline.moment
        eddies = [(eddy, timeline.moments(1 / eddy.time_constant)) for eddy in self.eddy_currents]

        def played(times: np.ndarray) -> np.ndarray:
            axes = []
            for axis, delay in enumerate(self.gradient_delay):
                k = timeline.moment(times - delay)[..., axis]
                for eddy, lost in eddies:
                    if eddy.axis == "xyz"[axis]:
                        k = k - eddy.amplitude * lost(times - delay)[..., axis]
                axes.append(k)
            return np.stack(axes, axis=-1)

        return played

    def odd_even(self, positions: np.ndarray) -> np.ndarray:
        """The odd/even phase at `positions` (3, point), in rad."""
        return self.odd_even_phase + self.odd_even_slope @ positions + self.odd_even_curvature @ positions**2

    def drift_phase(self, times: np.ndarray) -> np.ndarray:
        """The phase by which the drift has turned the spins since the start of the sequence."""
        return np.pi * self.drift * times**2

    def shot_phases(self, shots: int, seed: int) -> np.ndarray:
        return self.shot_phase * np.random.default_rng([seed, _SHOT_STREAM]).standard_normal(shots)


def add_noise(
    samples: np.ndarray, first: int, dwell: np.ndarray, level: float, covariance: np.ndarray, seed: int
) -> None:
    """Add thermal noise to `samples` (coil, sample), which start at sample number `first` of the scan.

    The noise of a sample depends only on the seed and its number, so any split of the work gives the same.
    """
    coils, count = samples.shape
    mix = (np.linalg.cholesky(covariance) * level * TYPICAL_NOISE).astype(np.complex64)
    scale = (dwell**-0.5).astype(np.float32)

    def fill(block: int) -> None:
        start = block * _NOISE_BLOCK - first
        low, high = max(start, 0), min(start + _NOISE_BLOCK, count)
        bits = np.random.SFC64([seed, _NOISE_STREAM, block]).random_raw((high - start, coils))
        noise = mix @ gaussian(bits[low - start :]).T
        noise *= scale[low:high]
        samples[:, low:high] += noise

    thread_map(fill, range(first // _NOISE_BLOCK, -(-(first + count) // _NOISE_BLOCK)))
