"""Thermal noise added afterwards, so that one simulation serves with and without it."""

from dataclasses import replace

import numpy as np

from spinloop.data.raw import InMemory, RawData
from spinloop.phantoms.coils import Coils
from spinloop.simulator.noise import add_noise


def with_noise(clean: RawData, coils: Coils, level: float = 1.0, stop: int | None = None) -> RawData:
    """What `simulate` gives with `noise=level`. With `stop`, only the samples before that one get noise."""
    timeline, samples = clean.timeline, clean.samples.copy()
    dwell = np.repeat(timeline.adc_dwells, np.diff(timeline.sample_offsets))
    add_noise(samples[:, :stop], 0, dwell[:stop], level, coils.noise_covariance, 0)
    return replace(clean, source=InMemory(samples, timeline.sample_offsets))
