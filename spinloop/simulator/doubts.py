"""Warns of a subject whose clock does not fit the scan's, which is what times in another unit look like."""

import warnings

import numpy as np

from spinloop.data.paradigm import Events, Ongoing
from spinloop.errors import InputWarning
from spinloop.phantoms.objects import Living

_LONG_EVENT = 200.0  # s
_EARLY = 0.05  # Of the scan. A paradigm that is over by then is in minutes, or in frames of a long TR.


def _doubt(name: str, events: Events, length: float) -> str | None:
    onsets, ends = events.onsets, events.onsets + events.durations
    late, in_ms = int(np.sum(onsets >= length)), ends.max() > 20 * length
    unit = " They look like ms, and are taken as s." if in_ms else " Times are in s."
    if late == len(onsets):
        return f"No event of '{name}' starts within the scan's {length:.3g} s.{unit}"
    if isinstance(events, Ongoing):
        return None
    if late:
        return f"{late} of the {len(onsets)} events of '{name}' start after the scan's {length:.3g} s.{unit}"
    if in_ms and np.median(events.durations) >= _LONG_EVENT and onsets.max() > 0:
        return f"The events of '{name}' last {np.median(events.durations):g} s, and the scan {length:.3g} s.{unit}"
    if len(onsets) >= 3 and 0 < ends.max() < _EARLY * length:
        return f"All events of '{name}' are over after {ends.max():.3g} of the scan's {length:.3g} s.{unit}"
    return None


def warn_of_clocks(subject: Living, length: float) -> None:
    """`length` is the time in s from the first functional shot to the end."""
    doubts = [_doubt(name, events, length) for name, events in subject.stimuli.items() if len(events.onsets)]
    if subject.motion and subject.motion.times[0] >= length:
        doubts.append(f"The first motion comes at {subject.motion.times[0]:g} s, after the scan's {length:.3g} s.")
    for doubt in filter(None, doubts):
        warnings.warn(doubt, InputWarning, stacklevel=3)
