"""Fits the pieces in which a scanner stored its samples to the ADCs of the sequence."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import product

import numpy as np

from spinloop.data.timeline import Timeline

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
        cls,
        read: Reader,
        lengths: np.ndarray,
        options: Iterable[np.ndarray],
        extra: np.ndarray,
        timeline: Timeline,
        conjugate: bool,
    ) -> "Segments | None":
        """The first of the `options`, which mark pieces, that adds up to the ADCs; None if none does.

        An ADC may be stored in several pieces. Any number of those marked `extra` may come before the first, if no
        option fits without that.
        """
        offsets = timeline.sample_offsets
        for leading, numbers in product((False, True), map(np.flatnonzero, options)):
            ends = np.concatenate([[0], np.cumsum(lengths[numbers])])
            start = leading * int(np.searchsorted(ends, ends[-1] - offsets[-1]))
            ends = ends[start:] - ends[start]
            if (
                len(ends) > 1
                and ends[-1] == offsets[-1]
                and extra[numbers[:start]].all()
                and np.isin(offsets, ends).all()
            ):
                return cls(read, numbers[start:], np.searchsorted(ends, offsets), conjugate)
        return None

    def __call__(self, start: int, stop: int) -> np.ndarray:
        samples = self.read(self.numbers[self.first[start] : self.first[stop]])
        return samples.conj() if self.conjugate else samples
