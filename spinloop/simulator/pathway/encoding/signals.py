"""A family's signal: term by term, or for a path that recurs as a few rows that are encoded once."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spinloop.parallel import spans
from spinloop.simulator.numerics import distinct, fingerprints, groups
from spinloop.simulator.pathway.encoding.points import Job, Points
from spinloop.simulator.pathway.encoding.routes import encode
from spinloop.simulator.pathway.encoding.series import PowerSeries
from spinloop.simulator.pathway.graph.terms import smallest
from spinloop.simulator.pathway.magnetisation.families import Family, shares
from spinloop.simulator.pathway.magnetisation.slab import Setting

_COURSE_BYTES = 2**26
_SIGNAL_BYTES = 2**28
_COARSEST = 0.1
_GRADES = (2e-3, 2e-2)  # Rows whose errors lie between these are encoded together.
_SPARSE = 0.3  # Of the points. Rows that are zero in more are encoded without them.


@dataclass(frozen=True, eq=False)
class _Rows:
    """Row r lies on the path `variant[r]`: the images `mix[r]`, times row `power[r]` of the series. Paths ascend."""

    variant: np.ndarray
    mix: np.ndarray
    power: np.ndarray
    sizes: np.ndarray

    def __len__(self) -> int:
        return len(self.variant)

    def __getitem__(self, rows: np.ndarray) -> "_Rows":
        return _Rows(self.variant[rows], self.mix[rows], self.power[rows], self.sizes[rows])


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
        self.levels = setting.exponent.readout_levels[family.readout]
        self._take_out_even_gains()
        self._first, self.variant = distinct(self.kind, fingerprints(family.k, 1e-5))
        counts = np.bincount(self.variant)
        self.recurs = np.zeros(len(counts), bool)
        if reuse and counts.max() > 2 and self.series:
            rows = self._needed_rows(self.series)
            needed = np.bincount(rows.variant, minlength=len(counts))
            # Encoded rows are kept, so a path that recurs seldom must save more to be worth its memory.
            self.recurs = (needed > 0) & (counts > needed * np.where(counts < counts.max() / 8, 3, 1))
            self._rows = rows[self.recurs[rows.variant]]
        if self.recurs.any():
            # The other terms, such as a reference scan, have a small part of the signal, so they need less care.
            self.error = min(
                self.error * np.clip(0.5 * np.sqrt(counts.sum() / max(counts[~self.recurs].sum(), 1)), 1, 5), _COARSEST
            )

    def _take_out_even_gains(self) -> None:
        """A gain that is the same in all entries only scales the coefficients, so its level is set to 0."""
        matter, self._coefficients = self.setting.exponent.matter, self.family.coefficients
        for number, loss in enumerate(matter.losses, matter.fields):
            if matter.changes[number].quantity == "gain" and not np.ptp(own := loss[self.family.entries]):
                self._coefficients = self._coefficients * np.exp(
                    own[0] * self.levels[:, number, None], dtype=np.float32
                )
                self.levels[:, number] = 0

    @cached_property
    def _change_courses(self) -> np.ndarray:
        """(sample, change): what multiplies each change's level and map in the exponent."""
        exponent, family = self.setting.exponent, self.family
        ones, timing = np.ones((1, self.levels.shape[1])), self.schedule.readouts[self.kind[0]]
        courses = exponent.courses([timing], family.k[:1], family.tau, ones)[0][:, exponent.change_rows]
        return courses * np.where(exponent.change_rows < exponent.phases, 2j * np.pi, 1)

    def _maps(self) -> np.ndarray:
        matter, entries = self.setting.exponent.matter, self.family.entries
        return np.vstack([matter.spins[len(matter.spins) - matter.fields :, entries], matter.losses[:, entries]])

    @cached_property
    def series(self) -> PowerSeries | None:
        peak = np.abs(self._maps()).max(axis=1)
        return PowerSeries.of(self.levels, peak, self._change_courses, self.allowed / 2 / self.family.strengths[0])

    def _needed_rows(self, series: PowerSeries) -> _Rows:
        """Each path that comes again has a few images of its own, and a faint one needs few powers."""
        weighted, found = self._coefficients * self.family.weights[:, None], []
        for terms in groups(self.variant):
            if len(terms) > 2:
                _, strengths, mix = np.linalg.svd(np.linalg.qr(weighted[terms], "r"), full_matrices=False)
                found.append((np.full(len(mix), self.variant[terms[0]]), mix.astype(np.complex64), strengths))
        variant, mix, strengths = map(np.concatenate, zip(*found, strict=True))
        sizes = np.outer(strengths, series.sizes)
        kept = (sizes > self.allowed / 2) | ~smallest(sizes**2, self.allowed**2)
        kept[np.diff(variant, prepend=-1) > 0, 0] = True
        image, power = np.nonzero(kept)
        return _Rows(variant[image], mix[image], power, np.maximum(sizes[kept], 1e-6 * self.allowed))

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
        levels: np.ndarray,
        path: np.ndarray,
        mix: np.ndarray,
        error: float,
    ) -> np.ndarray:
        """(row, coil, sample) of the images `mix` (row, image), each on the path of `terms[path]` in its `levels`."""
        family, setting, exponent = self.family, self.setting, self.setting.exponent
        timing, plain = self.schedule.readouts[self.kind[0]], np.flatnonzero(setting.selection.nodes == 1)
        lines = np.unique(np.clip(timing.lines, samples.start, samples.stop)) - samples.start
        out = np.empty((len(mix), points.coils.shape[1], lines[-1]), np.complex64)
        for part in spans(len(terms), _COURSE_BYTES // (8 * len(timing.t) * exponent.size)):
            readouts = [self.schedule.readouts[kind] for kind in self.kind[terms[part]]]
            courses = exponent.courses(readouts, family.k[terms[part]], family.tau, levels[part])
            courses[..., exponent.phases + 2] -= courses[:, len(timing.t) // 2, None, exponent.phases + 2]
            courses = courses[:, samples]
            rows = slice(*np.searchsorted(path, [part.start, part.stop]))
            signal = encode(points, Job(images, courses, path[rows] - part.start, mix[rows], lines), error)
            voxel = np.prod(np.sinc(courses[..., plain] * points.size[plain]), axis=-1)
            voxel = voxel * setting.sweeps[setting.sweep_of[self.kind[0]]].courses[family.part, samples]
            np.multiply(signal, voxel.astype(np.complex64)[path[rows] - part.start, None], out=out[rows])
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
        out = np.zeros((len(numbers), points.coils.shape[1], len(self._change_courses)), np.complex64)
        for samples, images in self._sides():
            for part in spans(len(single), _SIGNAL_BYTES // out[0].nbytes):
                own = single[part]
                path, mix = np.arange(len(own)), self._coefficients[own]
                signal = self._encode(points, images, samples, own, self.levels[own], path, mix, self.error)
                rows, heads = np.unique(row[part], return_index=True)
                out[rows, :, samples] += np.add.reduceat(signal, heads) if len(heads) < len(own) else signal
        return numbers, out

    def recurring(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
        """For each path that recurs: its rows, its readouts, their weights (readout, row), and the rows' norms."""
        assert self.series
        paths, powers = groups(self.variant), self.series.weights(self.levels)
        for rows in groups(self._rows.variant):
            own = self._rows[rows]
            terms = paths[own.variant[0]]
            weights = (self._coefficients[terms] @ own.mix.conj().T) * powers[terms][:, own.power]
            yield (
                rows,
                self.family.readout[terms],
                weights,
                own.sizes / np.maximum(np.linalg.norm(weights, axis=0), 1e-30),
            )

    @property
    def recurring_work(self) -> int:
        return len(self._rows) * self._entries if self.recurs.any() else 0

    def _heard(self, rows: _Rows, images: np.ndarray, allowed: float) -> np.ndarray:
        """Marks the entries of the slabs that `rows` need. The others, in a slice's tails, add up to `allowed`."""
        lengths = [len(classes.entries) for classes, _ in self.family.pieces]
        energies = np.zeros((len(lengths), len(rows)))
        for energy, part in zip(energies, np.split(images, np.cumsum(lengths)[:-1], axis=1), strict=True):
            energy += np.sum((rows.mix @ (part @ part.conj().T)) * rows.mix.conj(), axis=1).real
        lost = energies / np.maximum(energies.sum(axis=0), 1e-300) @ rows.sizes**2
        # Neighbouring slabs may add in phase, and not in squares.
        return np.repeat(~smallest(lost, allowed**2 / 4) | (lost == lost.max()), lengths)

    def rows(self) -> np.ndarray:
        """(row, coil, sample) of the paths that recur. Faint rows are encoded coarsely, and sparse ones alone."""
        series, points, rows = self.series, self._points(self.family), self._rows
        assert series is not None
        allowed, maps = self.allowed * shares(rows.sizes**2), self._maps()
        errors = np.minimum(allowed / rows.sizes, _COARSEST)
        sparse = np.flatnonzero(np.count_nonzero(maps, axis=1) < _SPARSE * maps.shape[1])
        # Each row is filed under its first sparse map, or else under its grade.
        marks = np.column_stack([series.powers[rows.power][:, sparse] > 0, np.ones(len(rows), bool)])
        label = np.argmax(marks, axis=1) + ~marks[:, :-1].any(axis=1) * np.searchsorted(_GRADES, errors)
        out = np.empty((len(rows), points.coils.shape[1], len(self._change_courses)), np.complex64)
        for samples, images in self._sides():
            for numbers in groups(label):
                own, kind = rows[numbers], label[numbers[0]]
                if kind < len(sparse):
                    needed = maps[sparse[kind]] != 0
                else:
                    needed = self._heard(own, images, float(np.linalg.norm(allowed[numbers])))
                where = slice(None) if needed.mean() > 0.8 or not needed.any() else np.flatnonzero(needed)
                some = points if isinstance(where, slice) else points.subset(where)
                basis, mix = _products(own, images[:, where], series, maps[:, where])
                variants, path = np.unique(own.variant, return_inverse=True)
                terms, levels = self._first[variants], np.tile(series.middle, (len(variants), 1))
                out[numbers, :, samples] = self._encode(
                    some, basis, samples, terms, levels, path, mix, errors[numbers].min()
                )
        out *= series.courses(self._change_courses).astype(np.complex64)[rows.power, None]
        return out


def _products(rows: _Rows, images: np.ndarray, series: PowerSeries, maps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `rows` as the fewer of two sets of images, with their mix: their own, or each image to each power."""
    powers, index = np.unique(rows.power, return_inverse=True)
    raised = series.maps(maps, powers)
    if len(rows) <= len(powers) * len(images):
        own = rows.mix @ images
        for image, number in zip(own, index, strict=True):
            image *= raised[number]
        return own, np.eye(len(rows), dtype=np.complex64)
    mix = np.zeros((len(rows), len(powers), len(images)), np.complex64)
    mix[np.arange(len(rows)), index] = rows.mix
    return (raised[:, None] * images).reshape(-1, images.shape[1]), mix.reshape(len(rows), -1)
