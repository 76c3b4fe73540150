"""Fits the pieces in which a scanner stored its samples to the ADCs of the sequence."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spinloop.data.timeline import Timeline
from spinloop.errors import InputError
from spinloop.formats.files import PathLike

Reader = Callable[[np.ndarray], np.ndarray]
"""The samples (coil, sample) of the numbered pieces."""


@dataclass(frozen=True, eq=False)
class Segments:
    """A source whose ADC n is the pieces `numbers[first[n] : first[n + 1]]`."""

    read: Reader
    numbers: np.ndarray
    first: np.ndarray
    conjugate: bool

    @classmethod
    def matching(
        cls, read: Reader, lengths: np.ndarray, extra: np.ndarray, timeline: Timeline, path: PathLike, conjugate: bool
    ) -> "Segments":
        """An ADC may be stored in several pieces. Those marked `extra` may be the scanner's own additions."""
        offsets = timeline.sample_offsets
        for numbers in (np.arange(len(lengths)), np.flatnonzero(np.cumsum(~extra)), np.flatnonzero(~extra)):
            ends = np.concatenate([[0], np.cumsum(lengths[numbers])])
            if len(numbers) and ends[-1] == offsets[-1] and np.isin(offsets, ends).all():
                return cls(read, numbers, np.searchsorted(ends, offsets), conjugate)
        times = lengths[~extra].sum() / max(offsets[-1], 1) * timeline.repeat
        repeated = f" If the console repeated it, say how often: about --repeat {round(times)}." * int(times > 1.3)
        raise InputError(
            f"{path} has {lengths.sum()} samples in {len(lengths)} acquisitions, but the sequence {timeline.file} has "
            f"{offsets[-1]} in {len(offsets) - 1} ADCs. Give its own .seq, or the data of a scan that ran to its end."
            + repeated
        )

    def __call__(self, start: int, stop: int) -> np.ndarray:
        samples = self.read(self.numbers[self.first[start] : self.first[stop]])
        return samples.conj() if self.conjugate else samples
