"""The signal of an epoch in which the subject lies still, or takes a few poses: families, each encoded once."""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache

import numpy as np

from spinloop.parallel import thread_map, threads, track
from spinloop.simulator.pathway.encoding.echoes import added_up, stacks_of
from spinloop.simulator.pathway.encoding.graded_trains import signal_of
from spinloop.simulator.pathway.encoding.points import Points
from spinloop.simulator.pathway.encoding.receivers import Receivers
from spinloop.simulator.pathway.encoding.repetition import Repeats, by_work
from spinloop.simulator.pathway.encoding.signals import FamilySignal
from spinloop.simulator.pathway.graph.terms import smallest
from spinloop.simulator.pathway.magnetisation.families import Family
from spinloop.simulator.pathway.magnetisation.setting import Setting
from spinloop.simulator.schedule import Schedule

_TRIAL_SAMPLES = 2**12  # To either side of the strongest readout.
_SAMPLE = 1000  # Entries.
_WHOLE = 0.2  # A trial with this share of the readouts takes them all, and is kept.
_TRIAL_LOSS = 1e-3  # Of the trial's energy, in the faintest families.


def _points_of(schedule: Schedule, receivers: Receivers) -> Callable[[Family], Points]:
    """A family's points, of which the last few are kept. As a method it would hold an epoch's memory in a cycle."""
    kept = lru_cache(threads())(
        lambda parts, pose: receivers.points(np.concatenate([classes.entries for classes in parts]), pose)
    )

    def points(family: Family) -> Points:
        pose = int(schedule.pose[schedule.readout_pulse[family.readout[0]]])
        return kept(tuple(classes for classes, _ in family.pieces), pose)

    return points


class Still:
    """`families` come with the error left for encoding each. With `reuse` off, every readout is encoded anew."""

    def __init__(
        self, setting: Setting, families: list[tuple[Family, float]], receivers: Receivers, reuse: bool = True
    ) -> None:
        self.setting, self.families, self._receivers, self._reuse = setting, families, receivers, reuse
        self._schedule, self._span = setting.exponent.schedule, setting.epoch.readouts
        self._points = _points_of(self._schedule, receivers)
        self._whole: np.ndarray | None = None

    def trial(self, energies: np.ndarray) -> tuple[slice, np.ndarray]:
        """The readouts around the strongest by the expected `energies`, and roughly their signal."""
        offsets = self._schedule.readout_offsets[self._span]
        near = self._span.start + np.flatnonzero(np.abs(offsets - offsets[np.argmax(energies)]) <= _TRIAL_SAMPLES)
        readouts = slice(near[0], near[-1] + 1)
        if len(near) >= _WHOLE * len(offsets):
            self._whole = self.signal(self._span)
            return self._span, self._whole
        own = np.array([family.energy(readouts) for family, _ in self.families])
        strong = [self.families[i][0] for i in np.flatnonzero(~smallest(own, _TRIAL_LOSS * own.sum()))]
        rough = [signal_of(family, self.setting, self._points, np.inf, None) for family in strong]
        return readouts, self._sum(rough, Repeats([], self._receivers.count), readouts)

    def signal(self, readouts: slice) -> np.ndarray:
        if self._whole is not None:
            offsets = self._schedule.readout_offsets - self._schedule.readout_offsets[self._span.start]
            return self._whole[:, offsets[readouts.start] : offsets[readouts.stop]].copy()
        return self._sum(*self._encoded, readouts)

    @cached_property
    def _encoded(self) -> tuple[list[FamilySignal], Repeats]:
        commons = self._commons() if self._reuse else [None] * len(self.families)
        families = thread_map(
            lambda own: signal_of(own[0][0], self.setting, self._points, own[0][1], own[1]),
            zip(self.families, commons, strict=True),
        )
        return families, Repeats(families, self._receivers.count)

    @property
    def replays(self) -> bool:
        """Whether most readouts are only a weighted sum of what is encoded already."""
        return self._whole is not None or 2 * len(self._encoded[1]) > self._span.stop - self._span.start

    def _commons(self) -> Sequence[np.ndarray | None]:
        """For each family and change: the field that the strongest family of its slice feels in the mean, or else 0."""
        matter, labels = self.setting.exponent.matter, self.setting.readout_labels()
        fields = slice(len(matter.concomitant), matter.fields)
        by_slice = {}
        for family, _ in sorted(self.families, key=lambda own: own[0].strengths[0]):
            by_slice[labels[family.readout[0]]] = family
        found = {label: np.zeros(len(matter.changes), np.float32) for label in by_slice}
        for label, family in by_slice.items():
            some = family.entries[:: len(family.entries) // _SAMPLE + 1]
            found[label][fields] = matter.maps(some)[fields].mean(axis=1)
        return [found[labels[family.readout[0]]] for family, _ in self.families]

    def _sum(self, families: list[FamilySignal], repeats: Repeats, readouts: slice) -> np.ndarray:
        offsets = self._schedule.readout_offsets - self._schedule.readout_offsets[readouts.start]
        out = np.zeros((self._receivers.count, offsets[readouts.stop]), np.complex64)
        terms = {family: family.single(readouts) for family in families}

        def add(numbers: np.ndarray, signal: np.ndarray) -> None:
            for number, own in zip(numbers.tolist(), signal, strict=True):
                out[:, offsets[number] : offsets[number + 1]] += own

        stacks = list(stacks_of(terms))
        for echoes in track(stacks, "Encoding partitions" if stacks else None, len(stacks)):
            if found := added_up(echoes, self._points):
                add(*found)
                for echo in echoes:
                    terms[echo.signal] = np.setdiff1d(terms[echo.signal], echo.terms)
        work = [family.work(own) for family, own in terms.items()]
        for _, found in by_work(lambda i: families[i].encode(terms[families[i]]), work, "Encoding"):
            add(*found)
        repeats.add_to(out, readouts, offsets)
        return out
