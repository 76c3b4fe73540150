"""A stretch of the schedule in the form that the phase graph needs.

Long runs are cut into epochs, so that memory does not grow with their length. Each starts from equilibrium
early enough for the magnetisation to have forgotten that by its first readout.
"""

from dataclasses import dataclass

import numpy as np

from spinloop.simulator.matter import Exponent
from spinloop.simulator.numerics import groups
from spinloop.simulator.pathway.graph import UNITS, Program
from spinloop.simulator.pulses import R1, R2

_SHORTEST = 8192  # Pulses.
_SAME_MOMENT = 5e-3  # 1/m. Files round their amplitudes, so moments meant to be equal differ by less.


@dataclass(frozen=True, eq=False)
class Epoch:
    """The `readouts`, the `program` that leads to them, and the `kinds` of pulse that it numbers."""

    readouts: slice
    program: Program
    kinds: np.ndarray


def split(exponent: Exponent, tolerance: float) -> list[tuple[int, slice]]:
    """The first pulse and the readouts of each epoch."""
    schedule = exponent.schedule
    memory = np.log(10 / tolerance) / max(exponent.matter.spins[[R1, R2]].min(), 1e-9)
    pulse, epochs, start = schedule.readout_pulse, [], 0
    while start < len(pulse):
        first = max(int(np.searchsorted(schedule.centre, schedule.centre[pulse[start]] - memory)) - 1, 0)
        stop = int(np.searchsorted(pulse, pulse[start] + max(_SHORTEST, 5 * (pulse[start] - first))))
        stop = len(pulse) if pulse[-1] - pulse[stop - 1] < _SHORTEST // 2 else stop
        epochs.append((first, slice(start, stop)))
        start = stop
    return epochs


def _snapped(moments: np.ndarray) -> np.ndarray:
    """`moments` with nearly equal or opposite ones made exactly so, which lets their pathways merge."""
    sizes, index = np.unique(np.abs(moments), return_inverse=True)
    snapped = moments.copy()
    for members in groups(np.cumsum(np.diff(sizes, prepend=-1) > _SAME_MOMENT)[index]):
        values = moments[members]
        if np.ptp(np.abs(values)) < 4 * _SAME_MOMENT:
            near_zero = np.abs(values).min() < _SAME_MOMENT
            snapped[members] = values.mean() if near_zero else np.sign(values) * np.abs(values).mean()
    return snapped


def prepare(exponent: Exponent, first: int, readouts: slice) -> Epoch:
    schedule = exponent.schedule
    pulses = slice(first, schedule.readout_pulse[readouts.stop - 1] + 1)
    kinds, kind = np.unique(schedule.pulse_kind[pulses], return_inverse=True)
    interval, moments = schedule.interval[pulses], schedule.shift[pulses].copy()
    moments[-1] = moments[max(len(moments) - 2, 0)]  # Nothing follows the last pulse.
    shift = np.rint(np.column_stack([np.round(interval, 9), *map(_snapped, moments.T)]) / UNITS).astype(np.int64)
    # What snapping took from a moment turns each class by its position instead.
    rest = moments - shift[:, 1:] * UNITS[1:]
    rest[:, np.abs(rest).max(axis=0) * exponent.matter.reach < 1e-7] = 0
    fields = exponent.interval_states[pulses, : exponent.matter.fields] * interval[:, None]
    used, index = np.unique(schedule.readout_kind[readouts], return_inverse=True)
    windows = np.array(
        [
            [len(r.t), r.t[0], r.t[-1], r.since_pulse[0], *r.k.min(axis=0), *r.k.max(axis=0)]
            for r in (schedule.readouts[number] for number in used)
        ]
    )
    program = Program(
        kind=kind,
        phase=schedule.phase[pulses],
        shift=shift,
        gap=schedule.gap[pulses],
        drifts=np.hstack([rest, fields]),
        spread=schedule.spread[pulses],
        diffusion=schedule.diffusion,
        first_window=np.searchsorted(schedule.readout_pulse[readouts], np.arange(first, pulses.stop + 1)),
        windows=windows[index],
    )
    return Epoch(readouts, program, kinds)
