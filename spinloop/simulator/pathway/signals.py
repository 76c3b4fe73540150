"""A family's signal: term by term, or for a path that recurs as a few rows that are encoded once."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from spinloop.parallel import spans
from spinloop.simulator.numerics import distinct, fingerprints, groups
from spinloop.simulator.pathway.encoding import encode
from spinloop.simulator.pathway.families import Family, shares
from spinloop.simulator.pathway.points import Job, Points
from spinloop.simulator.pathway.slab import Setting
from spinloop.simulator.pathway.states import Series

_COURSE_BYTES = 2**26
_SIGNAL_BYTES = 2**28
_COARSEST = 0.1
_GRADES = (2e-3, 2e-2)  # Rows whose errors lie between these are encoded together.
_SPARSE = 0.3  # Of the points. Rows that are zero in more are encoded without them.


class FamilySignal:
    """`allowed` is the error that the expansions may add to the family's signal."""

    def __init__(
        self,
        family: Family,
        setting: Setting,
        points: Callable[[Family], Points],
        allowed: float,
        reuse: bool = True,
    ) -> None:
        self.family, self.setting, self._points = family, setting, points
        self.schedule = setting.exponent.schedule
        self.allowed = allowed
        self.error = min(allowed / float(np.linalg.norm(family.strengths)), _COARSEST)
        self.kind = self.schedule.readout_kind[family.readout]
        self.states = setting.exponent.readout_states[family.readout]
        self._take_out_even_gains()
        self._first, self.variant = distinct(self.kind, fingerprints(family.k, 1e-5))
        counts = np.bincount(self.variant)
        self.recurs = np.zeros(len(counts), bool)
        if reuse and counts.max() > len(family.strengths) and self.series:
            # Encoded rows are kept, so a path that recurs seldom must save more to be worth its memory.
            self.recurs = counts > len(self.series) * np.where(counts < counts.max() / 8, 3, 1)
        if self.recurs.any():
            # The other terms, such as a reference scan, have a small part of the signal, so they need less care.
            self.error = min(
                self.error * np.clip(0.5 * np.sqrt(counts.sum() / max(counts[~self.recurs].sum(), 1)), 1, 5), _COARSEST
            )

    def _take_out_even_gains(self) -> None:
        """A gain that is the same in all entries only scales the coefficients, so its state is set to 0."""
        matter, self._coefficients = self.setting.exponent.matter, self.family.coefficients
        for number, loss in enumerate(matter.losses, matter.fields):
            if matter.changes[number].quantity == "gain" and not np.ptp(own := loss[self.family.entries]):
                self._coefficients = self._coefficients * np.exp(
                    own[0] * self.states[:, number, None], dtype=np.float32
                )
                self.states[:, number] = 0

    @cached_property
    def _state_courses(self) -> np.ndarray:
        """(sample, change): what multiplies each change's state and map in the exponent."""
        exponent, family = self.setting.exponent, self.family
        ones, timing = np.ones((1, self.states.shape[1])), self.schedule.readouts[self.kind[0]]
        courses = exponent.courses([timing], family.k[:1], family.tau, ones)[0][:, exponent.state_rows]
        return courses * np.where(exponent.state_rows < exponent.phases, 2j * np.pi, 1)

    def _maps(self) -> np.ndarray:
        matter, entries = self.setting.exponent.matter, self.family.entries
        return np.vstack([matter.spins[len(matter.spins) - matter.fields :, entries], matter.losses[:, entries]])

    @cached_property
    def series(self) -> Series | None:
        peak = np.abs(self._maps()).max(axis=1)
        return Series.of(self.states, peak, self._state_courses, self.family.strengths, self.allowed)

    def _sides(self) -> Iterator[tuple[slice, np.ndarray]]:
        """The samples on each side of a spin echo, with their images: the line's width enters with the sign of τ."""
        matter, times = self.setting.exponent.matter, self.schedule.readouts[self.kind[0]].t
        broad = matter.r2_prime.any() or any(change.quantity == "r2_prime" for change in matter.changes)
        echo = int(np.searchsorted(times, -self.family.tau)) if broad else 0
        for sign, samples in ((-1, slice(0, echo)), (1, slice(echo, len(times)))):
            if samples.start < samples.stop:
                yield samples, self.family.images(sign) * matter.weight[self.family.entries]

    def _encode(
        self,
        points: Points,
        images: np.ndarray,
        samples: slice,
        terms: np.ndarray,
        states: np.ndarray,
        mix: np.ndarray,
        error: float,
    ) -> np.ndarray:
        """(term, row, coil, sample) of the images `mix` (term, row, image) on the paths of `terms` in `states`."""
        family, setting, exponent = self.family, self.setting, self.setting.exponent
        timing, plain = self.schedule.readouts[self.kind[0]], np.flatnonzero(setting.selection.nodes == 1)
        lines = np.unique(np.clip(timing.lines, samples.start, samples.stop)) - samples.start
        out = np.empty((*mix.shape[:2], points.coils.shape[1], lines[-1]), np.complex64)
        for part in spans(len(terms), _COURSE_BYTES // (8 * len(timing.t) * exponent.size)):
            readouts = [self.schedule.readouts[kind] for kind in self.kind[terms[part]]]
            courses = exponent.courses(readouts, family.k[terms[part]], family.tau, states[part])
            courses[..., exponent.phases + 2] -= courses[:, len(timing.t) // 2, None, exponent.phases + 2]
            courses = courses[:, samples]
            path = np.repeat(np.arange(len(courses)), mix.shape[1])
            signal = encode(points, Job(images, courses, path, mix[part].reshape(len(path), -1), lines), error)
            voxel = np.prod(np.sinc(courses[..., plain] * points.size[plain]), axis=-1)
            voxel = voxel * setting.sweeps[setting.sweep_of[self.kind[0]]].courses[family.part, samples]
            np.multiply(signal.reshape(out[part].shape), voxel.astype(np.complex64)[:, None, None], out=out[part])
        return out

    def _single(self, readouts: slice) -> np.ndarray:
        terms = np.arange(*np.searchsorted(self.family.readout, [readouts.start, readouts.stop]))
        return terms[~self.recurs[self.variant[terms]]]

    @cached_property
    def _entries(self) -> int:
        return sum(len(classes.entries) for classes, _ in self.family.pieces)

    def work(self, readouts: slice) -> int:
        """About how many points `encode` must encode."""
        return len(self._single(readouts)) * self._entries

    def encode(self, readouts: slice) -> tuple[np.ndarray, np.ndarray]:
        """The readouts with terms that do not recur, and their signal (readout, coil, sample)."""
        single, points = self._single(readouts), self._points(self.family)
        numbers, row = np.unique(self.family.readout[single], return_inverse=True)
        out = np.zeros((len(numbers), points.coils.shape[1], len(self._state_courses)), np.complex64)
        for samples, images in self._sides():
            for part in spans(len(single), _SIGNAL_BYTES // out[0].nbytes):
                own = single[part]
                mix = self._coefficients[own, None]
                signal = self._encode(points, images, samples, own, self.states[own], mix, self.error)[:, 0]
                rows, heads = np.unique(row[part], return_index=True)
                out[rows, :, samples] += np.add.reduceat(signal, heads) if len(heads) < len(own) else signal
        return numbers, out

    def recurring(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each path that recurs: its readouts, their weights (readout, row), and about the norm of each row."""
        terms = np.flatnonzero(self.recurs[self.variant])
        if not len(terms) or not self.series:
            return []
        coefficients = self._coefficients[:, self.series.image]
        weights = coefficients * self.series.weights(self.states)
        norms = self.series.sizes / np.maximum(np.linalg.norm(weights, axis=0), 1e-30)
        return [(self.family.readout[terms[own]], weights[terms[own]], norms) for own in groups(self.variant[terms])]

    @property
    def recurring_work(self) -> int:
        return int(self.recurs.sum()) * len(self.series or ()) * self._entries if self.recurs.any() else 0

    def rows(self) -> np.ndarray:
        """(path, row, coil, sample) of the paths that recur. Faint rows are encoded coarsely, and sparse ones alone."""
        series, points, terms = self.series, self._points(self.family), self._first[self.recurs]
        assert series is not None
        errors = np.minimum(self.allowed * shares(series.sizes**2) / series.sizes, _COARSEST)
        maps, states = self._maps(), np.tile(series.middle, (len(terms), 1))
        sparse = np.flatnonzero(np.count_nonzero(maps, axis=1) < _SPARSE * maps.shape[1])
        # Each row is filed under its first sparse map, or else under its grade.
        marks = np.column_stack([series.powers[:, sparse] > 0, np.ones(len(series), bool)])
        label = np.argmax(marks, axis=1) + ~marks[:, :-1].any(axis=1) * np.searchsorted(_GRADES, errors)
        out = np.empty((len(terms), len(series), points.coils.shape[1], len(self._state_courses)), np.complex64)
        for samples, images in self._sides():
            for rows in groups(label):
                where = np.flatnonzero(maps[sparse[label[rows[0]]]]) if label[rows[0]] < len(sparse) else slice(None)
                own = images[:, where][series.image[rows]] * series.maps(maps[:, where], rows)
                mix = np.broadcast_to(np.eye(len(rows), dtype=np.complex64), (len(terms), len(rows), len(rows)))
                some = points if isinstance(where, slice) else points.subset(where)
                out[:, rows, :, samples] = self._encode(some, own, samples, terms, states, mix, errors[rows].min())
        out *= series.courses(self._state_courses).astype(np.complex64)[:, None]
        return out
