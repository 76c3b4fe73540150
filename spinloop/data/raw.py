"""Multi-coil raw data, with the sequence that made it."""

from collections.abc import Mapping
from dataclasses import dataclass
from dataclasses import field as default
from functools import cached_property
from typing import TYPE_CHECKING, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from spinloop.data import above
from spinloop.data.headers import Headers
from spinloop.data.paradigm import Events
from spinloop.data.timeline import Timeline
from spinloop.resources import require_memory

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@runtime_checkable
class Gathering(Protocol):
    """A source, such as a file, in which one read of scattered ADCs is much faster than one for each."""

    def gather(self, adcs: np.ndarray) -> np.ndarray:
        """The samples (coil, sample) of the rising `adcs`."""


@dataclass(frozen=True, eq=False)
class Trace:
    """A physiological recording: `values` every `dwell` s from the start of the sequence."""

    values: np.ndarray
    dwell: float

    @property
    def times(self) -> np.ndarray:
        return np.arange(len(self.values)) * self.dwell


class Source(Protocol):
    """Where samples come from: memory, a file, or a running simulation."""

    def __call__(self, start: int, stop: int) -> np.ndarray:
        """The samples (coil, sample) of the ADCs from `start` up to `stop`."""


@dataclass(frozen=True, eq=False, repr=False)
class RawData:
    """Every ADC sample of a scan at a main `field` in T.

    `traces` and `stimuli` are the recordings beside it. `notes` says how simulated data was made. `calibration`
    holds separate scans of the same subject. Data that came without its sequence has `headers`, and a timeline
    of ADCs alone. `placement` (4, 4) takes the sequence's x, y and z to the patient's RAS+, in m.
    """

    timeline: Timeline
    coils: int
    source: Source
    field: float = 3.0
    traces: Mapping[str, Trace] = default(default_factory=dict)
    stimuli: Mapping[str, Events] = default(default_factory=dict)
    notes: Mapping[str, str] = default(default_factory=dict)
    calibration: tuple["RawData", ...] = ()
    headers: Headers | None = None
    placement: np.ndarray = default(default_factory=lambda: np.eye(4))

    def __repr__(self) -> str:
        return f"RawData({self.timeline.name!r}, {self.coils} coils, {self.timeline.sample_offsets[-1]} samples)"

    @classmethod
    def announced(cls, timeline: Timeline, coils: int, calibration: tuple["RawData", ...] = ()) -> "RawData":
        """A scan that has not been made yet, and has no samples."""
        return cls(
            timeline,
            coils,
            InMemory(np.zeros((coils, 0), np.complex64), timeline.sample_offsets),
            calibration=calibration,
        )

    def plot(self) -> "Figure":
        """The trajectory and the k-space of the first frame's middle slice."""
        return above("plots.scan").k_space_of(self)

    @cached_property
    def samples(self) -> np.ndarray:
        """Complex (coil, sample): every ADC sample in order. For long runs, `read` takes a part."""
        size = 8.0 * self.coils * self.timeline.sample_offsets[-1]
        require_memory(size, "All samples at once", "Simulate with stream=True, and read or write a part at a time.")
        return self.source(0, len(self.timeline.adc_blocks))

    def read(self, adcs: ArrayLike) -> np.ndarray:
        """The samples (coil, sample) of the numbered `adcs`, from 0 and in the order given."""
        if not len(adcs := np.atleast_1d(adcs)):
            return np.zeros((self.coils, 0), np.complex64)
        offsets = self.timeline.sample_offsets
        low, high = int(adcs.min()), int(adcs.max()) + 1
        taken = np.unique(adcs) if high - low > 2 * len(adcs) else np.arange(low, high)
        runs = np.split(taken, np.flatnonzero(np.diff(taken) != 1) + 1)
        if len(runs) > 1 and isinstance(self.source, Gathering):
            data = self.source.gather(taken)
        else:
            parts = [self.source(int(run[0]), int(run[-1]) + 1) for run in runs]
            data = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
        if np.array_equal(taken, adcs):
            return data
        lengths, (adc, sample) = offsets[taken + 1] - offsets[taken], self.timeline.sample_places(adcs)
        return np.take(data, (np.cumsum(lengths) - lengths)[np.searchsorted(taken, adc)] + sample, axis=1)


@dataclass(frozen=True, eq=False)
class InMemory:
    """A source that holds all samples."""

    samples: np.ndarray
    offsets: np.ndarray

    def __call__(self, start: int, stop: int) -> np.ndarray:
        return self.samples[:, self.offsets[start] : self.offsets[stop]]
