"""The part of an epoch on which its pathways are chosen, where the rest only repeats it."""

from dataclasses import dataclass, replace

import numpy as np

from spinloop.simulator.matter import Exponent
from spinloop.simulator.numerics import fingerprints
from spinloop.simulator.pathway.graph.epoch import Epoch
from spinloop.simulator.pathway.graph.structure import UNITS
from spinloop.simulator.pathway.graph.terms import expand
from spinloop.simulator.pulses import R1, R2

_PILOT_TIME = 9.0  # s, which hold two breaths.
_SETTLING = 6  # The longest relaxation times that a pilot lasts at least.
_LONGEST = 0.6  # Of the epoch. A longer pilot saves too little.
_TAKE_TIME = 1.5  # s. A moving subject's pilot is cut together from whole periods that last at least so long.
_NEAR = 0.15  # Voxels, by which a pose may move any spin from where one of the pilot's has it.


@dataclass(frozen=True, eq=False)
class Pilot:
    """`twin` gives for each pulse of the whole epoch the first that stands at the same place in the period.

    `readout_twin` gives for each of its readouts the window of the pilot's `epoch` that is most like it.
    """

    epoch: Epoch
    twin: np.ndarray
    readout_twin: np.ndarray


def pilot_of(exponent: Exponent, whole: Epoch, moving: bool, tissue: int) -> Pilot | None:
    """The start of the epoch, or for a `moving` subject the periods that span its poses. None if too little repeats.

    It lasts until the `tissue` has settled. If only the pulses repeat, it also has each period that is read.
    """
    program, schedule = whole.program, exponent.schedule
    played = schedule.pulse_name[whole.pulses] if moving else program.kind
    read = (schedule.readout_form if moving else schedule.readout_kind)[whole.readouts]
    heard = np.diff(np.concatenate([[0], np.cumsum(fingerprints(read[:, None]))])[program.first_window])
    times, pulses = np.cumsum(program.shift[:, 0]) * UNITS[0], np.arange(len(played))
    slowest = exponent.matter.spins[[R1, R2], exponent.matter.tissues[tissue]].min()
    settled = max(_PILOT_TIME, _SETTLING / max(slowest, 1e-9))
    if repeat := _repeat(fingerprints(np.column_stack([played, heard])), program.shift, times, settled):
        count, start, period = repeat
        like = np.minimum(pulses, count - period + (pulses - count) % period)
        if moving:
            take = period * int(np.ceil(_TAKE_TIME / (times[start + period] - times[start])))
            like = _like_in_pose(exponent, whole, start, take, count)
    elif repeat := _repeat(played, program.shift, times, settled):
        count, start, period = repeat
        periods = (pulses - start) // period
        like = pulses * ((periods <= periods[count - 1]) | np.isin(periods, periods[heard != 0]))
    else:
        return None
    chosen, index = np.unique(like, return_inverse=True)
    if len(chosen) > _LONGEST * len(times) or not len((short := _cut(whole, chosen)).heard):
        return None
    pulse, number = expand(np.diff(program.first_window))
    twin = np.minimum(pulses, start + (pulses - start) % period)
    return Pilot(short, twin, short.program.first_window[index[pulse]] + number)


def _repeat(events: np.ndarray, shift: np.ndarray, times: np.ndarray, settled: float) -> tuple[int, int, int] | None:
    """In pulses: the length of a pilot that lasts until it has `settled`, where the period begins, and the period.

    Each pulse has a number among `events`, and the `shift` after it. None if too little repeats.
    """
    names, options = fingerprints(np.column_stack([events, shift]))[:-1], []  # Nothing follows the last.
    for period in (len(names) - 1 - np.flatnonzero(names[:-1] == names[-1:]))[::-1][:64].tolist():
        start = int(np.flatnonzero(names[period:] != names[:-period]).max(initial=-1)) + 1
        options.append((max(start + 3 * period, int(np.searchsorted(times, times[start] + settled))), start, period))
    count, start, period = min(options, default=(len(times), 0, 0))
    # The last pulse must have its place in the period too.
    return None if count > _LONGEST * len(times) or events[-1] != events[-1 - period] else (count, start, period)


def _like_in_pose(exponent: Exponent, whole: Epoch, start: int, take: int, count: int) -> np.ndarray:
    """For each pulse the one that stands for it in a pilot of `count` at least, which has one near every pose.

    It holds all up to `start`, and then takes of so many pulses: always the one that is farthest from those it has.
    """
    schedule, matter, like = exponent.schedule, exponent.matter, np.arange(len(whole.pulses))
    takes = like[start + (len(like) - start) % take :].reshape(-1, take)
    pose = schedule.pose[whole.pulses[takes]]
    rotations, translations = schedule.rotations[pose], schedule.translations[pose]
    nearest, number, taken = np.zeros(takes.shape, int), 0, np.zeros(len(takes), bool)
    distance = np.full(takes.shape, np.inf)
    while len(like) - take * np.sum(~taken) <= _LONGEST * len(like):
        moved = np.abs(rotations - rotations[number]) @ matter.reach + np.abs(translations - translations[number])
        own = moved.max(axis=2) / matter.voxel_size.min()
        own[number], taken[number] = -1, True
        nearest[own < distance], distance = number, np.minimum(own, distance)
        if distance.max() <= _NEAR and len(like) - take * np.sum(~taken) >= count and taken.sum() > 1:
            like[takes] = np.take_along_axis(takes, nearest, axis=0)
            break
        number = int(np.argmax(distance.max(axis=1)))
    return like


def _cut(whole: Epoch, chosen: np.ndarray) -> Epoch:
    """The `chosen` pulses of an epoch, one after the other."""
    program = whole.program
    counts = np.diff(program.first_window)[chosen]
    pulse, number = expand(counts)
    windows = program.first_window[chosen[pulse]] + number
    kinds, kind = np.unique(program.kind[chosen], return_inverse=True)
    arrays = {name: getattr(program, name)[chosen] for name in ("phase", "shift", "gap", "drifts", "spread")}
    first_window = np.append(0, np.cumsum(counts))
    short = program._replace(**arrays, kind=kind, first_window=first_window, windows=program.windows[windows])
    return replace(
        whole, program=short, kinds=whole.kinds[kinds], pulses=whole.pulses[chosen], heard=whole.heard[windows]
    )
