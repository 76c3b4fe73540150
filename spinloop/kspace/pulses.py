"""What each pulse of a sequence is for, and how far it tips."""

import numpy as np
from scipy.spatial.transform import Rotation

from spinloop.data.events import Rf
from spinloop.data.timeline import Timeline
from spinloop.kspace.grid import spectrum

_REFOCUSING_FROM_DEG = 100.0
_SLACK = 0.1  # Of the time from an echo to the pulse that refocuses it.


def pulse_roles(timeline: Timeline) -> np.ndarray:
    """For each pulse 'e' (excitation), 'r' (refocusing) or 'o' (other).

    Where the file does not say, a long pulse off resonance with no gradient saturates. A flip over 100° and over the
    definition `FlipAngle` refocuses, and so does a smaller one whose spin echo the gradients bring back.
    """
    use = timeline.per_pulse("use").astype("U1")
    selective = np.abs(timeline.gradients(timeline.pulse_centres)).max(axis=1, initial=0) > 1
    long = timeline.per_pulse("end") - timeline.per_pulse("delay") > 2e-3
    shifted = (np.abs(timeline.per_pulse("frequency")) > 50) | (np.abs(timeline.per_pulse("frequency_ppm")) > 1)
    stated = timeline.numbers("FlipAngle")
    refocusing = max(_REFOCUSING_FROM_DEG, 0 if stated is None else 1.05 * stated[0])
    guess = np.where(timeline.per_pulse("flip_deg") > refocusing, "r", "e")
    guess[long & shifted & ~selective] = "o"
    roles = np.where(use == "u", guess, np.where(np.isin(use, ("e", "r")), use, "o"))
    if np.any((use == "u") & (roles == "e")) and len(timeline.adc_blocks):
        _mark_weak_refocusing(timeline, roles, use == "u")
    return roles


def _mark_weak_refocusing(timeline: Timeline, roles: np.ndarray, unstated: np.ndarray) -> None:
    """A train starts with an excitation that is not read. Each later pulse joins it if its spin echo is."""
    times, starts = timeline.pulse_centres, timeline.adc_starts
    ends = starts + timeline.adc_dwells * np.diff(timeline.sample_offsets)
    first = np.append(np.searchsorted(starts, times), len(starts)).tolist()
    following, events = np.append(times[1:], timeline.duration), timeline.rf[timeline.rf_blocks]
    at_pulse, zero, moment, excitation, in_train = timeline.moment(times), 0.0, np.zeros(3), -1, False
    for p, time in enumerate(times.tolist()):
        echo, slack, read = 2 * time - zero, _SLACK * (time - zero), first[p + 1] > first[p]
        if in_train and roles[p] == "e" and unstated[p] and echo + slack < following[p]:
            if read:
                timely = starts[first[p]] - slack < echo < ends[first[p + 1] - 1] + slack
            else:  # A skipped echo, halfway to the next pulse.
                timely = abs(following[p] - 2 * echo + time) < slack and events[p] != events[excitation]
            if timely:
                before, after = at_pulse[p] - moment, timeline.moment(np.array(echo)) - at_pulse[p]
                # The free induction decay lies further from k = 0 than the echo, by most of the moment before.
                if np.sum(after**2) - np.sum((after - before) ** 2) > 0.5 * np.sum(before**2) > 1:
                    roles[p] = "r"
        if roles[p] == "e":
            zero, moment, excitation, in_train = time, at_pulse[p], p, not read
        elif roles[p] == "r":
            zero, moment, in_train = echo, 2 * at_pulse[p] - moment, excitation >= 0


def flip_deg(pulse: Rf) -> float:
    """The angle by which a pulse tips spins in the middle of its strongest band, by the Bloch equation."""
    shape = pulse.shape
    (frequencies, size), strongest = spectrum(shape), shape.values[np.argmax(np.abs(shape.values))]
    one_axis = np.abs((shape.values * strongest.conjugate()).imag).max() <= 1e-4 * abs(strongest) ** 2
    if one_axis and size[len(size) // 2] >= 0.9 * size.max():  # The steps add, also beyond 180°.
        return pulse.flip_deg
    peak, weak = int(np.argmax(size)), np.flatnonzero(np.append(size < size.max() / 2, True))
    low, high = weak[weak < peak].max(initial=-1), weak[weak > peak].min()
    b1, dt = pulse.amplitude * shape.values, np.diff(shape.edges)
    offset = np.full(len(dt), (frequencies[low + 1] + frequencies[high - 1]) / 2)
    turns = Rotation.from_rotvec(2 * np.pi * dt[:, None] * np.column_stack([b1.real, b1.imag, offset])).as_matrix()
    while len(turns) > 1:
        turns = np.concatenate([turns[1::2] @ turns[:-1:2], turns[len(turns) // 2 * 2 :]])
    return float(np.degrees(np.arccos(np.clip(turns[0, 2, 2], -1, 1))))
