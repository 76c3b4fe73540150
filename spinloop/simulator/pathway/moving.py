"""The signal of an epoch in which the subject keeps moving: each shot is encoded once, from its own magnetisation."""

from collections import defaultdict
from itertools import compress

import numpy as np

from spinloop.parallel import thread_map, track
from spinloop.simulator.matter import merged
from spinloop.simulator.numerics import distinct, groups
from spinloop.simulator.pathway import budget
from spinloop.simulator.pathway.encoding.encoder import encoded_sum, sides
from spinloop.simulator.pathway.encoding.points import Job
from spinloop.simulator.pathway.encoding.receivers import Receivers
from spinloop.simulator.pathway.graph.structure import UNITS
from spinloop.simulator.pathway.graph.terms import smallest
from spinloop.simulator.pathway.magnetisation.plan import Plan
from spinloop.simulator.pathway.magnetisation.voxels import Shots, Voxels
from spinloop.simulator.schedule import Schedule

_FEW_POSES = 4
_FEW_RETURNS = 12  # Of one readout in one pose. Encoding it once for all of them then gains little.
_LONGEST_POSE = 512  # Readouts. The partitions of a long one share their encoding.
_STRETCH_BYTES = 2**28
_IN_PHASE = 2.0  # The energy of neighbouring slabs together, over the sum of their own.

_Pathway = list[tuple[Shots, int]]


def keeps_moving(schedule: Schedule) -> bool:
    """Whether the poses are so many that following every voxel is less work than planning each pose."""
    pulse = schedule.readout_pulse
    poses, same = len(np.unique(schedule.pose)), distinct(schedule.readout_kind, schedule.pulse_kind[pulse])[1]
    return (
        poses > _FEW_POSES
        and len(pulse) <= _LONGEST_POSE * poses
        and np.median(np.bincount(same)[same]) <= _FEW_RETURNS
    )


class Moving:
    """By a `plan`, if the signal is `scale` times as it expects."""

    def __init__(self, plan: Plan, scale: float, receivers: Receivers) -> None:
        self.setting, self._receivers = plan.setting, receivers
        self._schedule, self._span = plan.setting.exponent.schedule, plan.setting.epoch.readouts
        self._slabs = plan.follow(scale, Voxels)
        self._allowed = plan.setting.tolerance * plan.spare * plan.norm(scale) * budget.shares(plan.energies)
        size, pulse = np.zeros(len(self._allowed)), self._schedule.readout_pulse[self._span]
        for slab in self._slabs:
            size += (
                16 * len(slab.entries) * np.bincount(slab.pathways.terms.readout - self._span.start, None, len(size))
            )
        stretch = ((np.cumsum(size) - size) // _STRETCH_BYTES)[np.searchsorted(pulse, pulse)]
        self._borders = self._span.start + np.append(np.flatnonzero(np.diff(stretch, prepend=-1)), len(size))
        self._held = -1, np.zeros(0)

    def trial(self, energies: np.ndarray) -> tuple[slice, np.ndarray]:
        """The first stretch with a strong readout by the expected `energies`, and its signal."""
        number = (
            np.searchsorted(self._borders, self._span.start + np.argmax(energies >= energies.max() / 4), "right") - 1
        )
        return slice(*self._borders[number : number + 2]), self._stretch(int(number))

    def signal(self, readouts: slice) -> np.ndarray:
        offsets, parts = self._schedule.readout_offsets, []
        numbers = np.flatnonzero((self._borders[:-1] < readouts.stop) & (self._borders[1:] > readouts.start))
        for number in track(numbers.tolist(), "Following the motion" if len(numbers) > 1 else None, len(numbers)):
            low, high = np.maximum(offsets[[readouts.start, readouts.stop]] - offsets[self._borders[number]], 0)
            parts.append(self._stretch(number)[:, low:high])
        return np.hstack(parts)

    def _stretch(self, number: int) -> np.ndarray:
        if self._held[0] != number:
            readouts = slice(*self._borders[number : number + 2])
            found: dict[int, dict[bytes, _Pathway]] = defaultdict(lambda: defaultdict(list))
            for shots in filter(None, thread_map(lambda slab: slab.shots(readouts), self._slabs)):
                for term, (readout, key) in enumerate(zip(shots.terms.readout.tolist(), shots.terms.key, strict=True)):
                    found[readout][key.tobytes()].append((shots, term))
            pulses = self._schedule.readout_pulse[readouts]
            each = [readouts.start + own for own in groups(pulses)]
            self._held = number, np.hstack(thread_map(lambda own: self._shot(own, [*found[own[0]].values()]), each))
        return self._held[1]

    def _shot(self, readouts: np.ndarray, pathways: list[_Pathway]) -> np.ndarray:
        """(coil, sample) of the `readouts` after one pulse, from the terms of each pathway in all slabs."""
        setting, schedule, exponent = self.setting, self._schedule, self.setting.exponent
        allowed, pose = (
            np.linalg.norm(self._allowed[readouts - self._span.start]),
            schedule.pose[schedule.readout_pulse],
        )
        timings, levels = [schedule.readouts[kind] for kind in schedule.readout_kind[readouts]], exponent.readout_levels
        offsets = schedule.readout_offsets[readouts] - schedule.readout_offsets[readouts[0]]
        lines = np.unique(np.concatenate([own.lines + offset for own, offset in zip(timings, offsets, strict=True)]))
        out = np.zeros((self._receivers.count, lines[-1]), np.complex64)
        pathways = _loud(pathways, budget.FAINT * float(allowed))
        energies = np.array([sum(shots.energies[term] for shots, term in terms) for terms in pathways])
        for terms, share in zip(pathways, budget.shares(energies), strict=True):
            slabs = list(dict.fromkeys(shots for shots, _ in terms))
            starts = dict(zip(slabs, np.cumsum([0] + [len(shots.entries) for shots in slabs]).tolist(), strict=False))
            parts, row = np.unique([shots.terms.part[term] for shots, term in terms], return_inverse=True)
            sizes = np.sqrt(np.bincount(row, [shots.energies[term] for shots, term in terms]) + 1e-300)
            entries = np.concatenate([shots.entries for shots in slabs])
            key = terms[0][0].terms.key[terms[0][1]] * UNITS
            k, each = key[None, 1:] @ setting.epoch.rotation, zip(timings, readouts, strict=True)
            courses = np.hstack([exponent.courses([own], k, key[0], levels[[readout]]) for own, readout in each])
            courses, mix = merged(courses[0], exponent.phases)
            points = self._receivers.points(entries, pose[readouts[0]], False, mix)
            for samples, sign in sides(setting, np.concatenate([own.t for own in timings]), key[0]):
                images = np.zeros((len(parts), len(entries)), np.complex64)
                for (shots, term), own in zip(terms, row, strict=True):
                    image = images[own, starts[shots] : starts[shots] + len(shots.entries)]
                    np.multiply(shots.odd[term], np.complex64(-1j * sign), out=image)
                    image += shots.even[term]
                images *= setting.exponent.matter.weight[entries]
                job = Job(images, courses[None], np.zeros(len(parts), int), np.eye(len(parts), dtype="F"), lines)
                out[:, samples] += encoded_sum(
                    setting, points, job, parts, sizes, budget.EXPANSIONS * allowed * share, readouts[0], samples
                )
        return out


def _loud(pathways: list[_Pathway], allowed: float) -> list[_Pathway]:
    """Without the faintest pathways, and then without the slabs that have least of one for their entries."""
    energies = np.array([sum(shots.energies[term] for shots, term in terms) for terms in pathways])
    faint = smallest(energies, allowed**2)
    pathways, spare = list(compress(pathways, ~faint)), allowed**2 - energies[faint].sum()
    in_slab: dict[tuple[int, Shots], float] = defaultdict(float)
    for number, terms in enumerate(pathways):
        for shots, term in terms:
            in_slab[number, shots] += shots.energies[term]
    order = sorted(in_slab, key=lambda own: in_slab[own] / len(own[1].entries))
    gone = set(compress(order, np.cumsum([in_slab[own] for own in order]) < spare / _IN_PHASE))
    left = ([own for own in terms if (number, own[0]) not in gone] for number, terms in enumerate(pathways))
    return list(filter(None, left))
