"""A stretch of the schedule in the form that the phase graph needs.

Long runs are cut into epochs, so that memory does not grow with their length. Each starts from equilibrium
early enough for the magnetisation to have forgotten that by its first readout.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from spinloop.simulator.matter import Exponent
from spinloop.simulator.numerics import groups
from spinloop.simulator.pathway.graph.structure import UNITS, Program
from spinloop.simulator.pulses import R1, R2

_SHORTEST = 8192  # Pulses.
_SAME_MOMENT = 5e-3  # 1/m. Files round their amplitudes, so moments meant to be equal differ by less.


@dataclass(frozen=True, eq=False)
class Epoch:
    """The `readouts`, the `program` that leads to them, and the `kinds` of pulse that it numbers.

    `pulses` and `heard` give the schedule's number for each of the program's pulses and windows. Its keys and windows
    times `rotation` are in the subject's frame.
    """

    readouts: slice
    program: Program
    kinds: np.ndarray
    rotation: np.ndarray
    pulses: np.ndarray
    heard: np.ndarray


def split(exponent: Exponent, tolerance: float) -> list[tuple[slice, slice]]:
    """The pulses and the readouts of each epoch."""
    schedule = exponent.schedule
    memory = np.log(10 / tolerance) / max(exponent.matter.spins[[R1, R2]].min(), 1e-9)
    pulse, epochs, start = schedule.readout_pulse, [], 0
    while start < len(pulse):
        first = max(int(np.searchsorted(schedule.centre, schedule.centre[pulse[start]] - memory)) - 1, 0)
        stop = int(np.searchsorted(pulse, pulse[start] + max(_SHORTEST, 5 * (pulse[start] - first))))
        stop = len(pulse) if pulse[-1] - pulse[stop - 1] < _SHORTEST // 2 else stop
        epochs.append((slice(first, int(pulse[stop - 1]) + 1), slice(start, stop)))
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


def prepare(exponent: Exponent, pulses: slice, readouts: slice, moving: bool = False) -> Epoch:
    """A `moving` subject gets the graph of the scanner's moments, and what its poses change as a phase of each spin."""
    schedule = exponent.schedule
    kinds, kind = np.unique(schedule.pulse_kind[pulses], return_inverse=True)
    rotation = (
        Rotation.from_matrix(schedule.rotations[schedule.pose[pulses]]).mean().as_matrix() if moving else np.eye(3)
    )
    # All moments of the scan are snapped together, so that a shorter epoch can use the graphs of a longer one.
    count = len(schedule.centre)
    followed = np.minimum(np.arange(count), max(count - 2, 0))  # Nothing follows the last pulse.
    moments = [_snapped(own)[pulses] for own in (schedule.scanner_shift if moving else schedule.shift)[followed].T]
    interval, felt = schedule.interval[pulses], schedule.shift[followed[pulses]]
    shift = np.rint(np.column_stack([np.round(interval, 9), *moments]) / UNITS).astype(np.int64)
    # What the keys lack of a moment turns each isochromat by its position instead.
    rest = felt - (shift[:, 1:] * UNITS[1:]) @ rotation
    rest[:, np.abs(rest).max(axis=0) * exponent.matter.reach < 1e-7] = 0
    fields = exponent.interval_levels[pulses, : exponent.matter.fields] * interval[:, None]
    listed, numbers = (
        (schedule.readout_forms, schedule.readout_form) if moving else (schedule.readouts, schedule.readout_kind)
    )
    used, index = np.unique(numbers[readouts], return_inverse=True)
    windows = np.array(
        [
            [len(r.t), r.t[0], r.t[-1], r.since_pulse[0], *r.k.min(axis=0), *r.k.max(axis=0)]
            for r in (listed[number] for number in used)
        ]
    )
    program = Program(
        kind=kind,
        phase=schedule.phase[pulses],
        shift=shift,
        gap=schedule.gap[pulses],
        drifts=np.hstack([rest, fields]),
        spread=(schedule.scanner_spread if moving else schedule.spread)[pulses],
        diffusion=schedule.diffusion,
        first_window=np.searchsorted(schedule.readout_pulse[readouts], np.arange(pulses.start, pulses.stop + 1)),
        windows=windows[index],
    )
    return Epoch(readouts, program, kinds, rotation, np.r_[pulses], np.r_[readouts])
