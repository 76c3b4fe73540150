"""A family's signal: term by term, or for a path that recurs as a few rows that are encoded once."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spinloop.parallel import spans, thread_map
from spinloop.simulator.numerics import distinct, fingerprints, groups
from spinloop.simulator.pathway import budget
from spinloop.simulator.pathway.encoding.crowds import crowd, crowd_cost
from spinloop.simulator.pathway.encoding.encoder import encoded, sides
from spinloop.simulator.pathway.encoding.points import Job, Points
from spinloop.simulator.pathway.encoding.routes import cost, is_train, train_terms
from spinloop.simulator.pathway.encoding.series import PowerSeries
from spinloop.simulator.pathway.graph.terms import smallest
from spinloop.simulator.pathway.magnetisation.families import CROWD, Family
from spinloop.simulator.pathway.magnetisation.setting import Setting

COURSE_BYTES = 2**28
_SIGNAL_BYTES = 2**28
_GRADES = (2e-3, 2e-2)  # Rows whose errors lie between these are encoded together.
_SPARSE = 0.3  # Of the points. Rows that are zero in more are encoded without them.
_ROW_WORK, _SHOT_WORK = 2, 12  # What a row of a train, and a train itself, cost beyond their `train_terms`.
_TRIED_TERMS, _EACH_SAMPLE = 256, 20  # From which a cost is estimated, and the ns that it lacks for each sample.
_QUANTILES = (0.02, 0.5, 0.98)
_SELDOM = 8  # A path that comes this many times less often than the commonest.


@dataclass(frozen=True, eq=False)
class Rows:
    """Row r lies on the path `variant[r]`: the images `mix[r]`, times row `power[r]` of the series. Paths ascend.

    Rows with the same mix have the same number in `image`.

    `sizes` are the rows' norms. `stakes` are larger for a response, which is judged where it is strongest.
    """

    variant: np.ndarray
    image: np.ndarray
    mix: np.ndarray
    power: np.ndarray
    sizes: np.ndarray
    stakes: np.ndarray
    errors: np.ndarray

    def __len__(self) -> int:
        return len(self.variant)

    def __getitem__(self, rows: np.ndarray) -> "Rows":
        return Rows(*(values[rows] for values in vars(self).values()))


class FamilySignal:
    """`allowed` is the error that the expansions may add to the family's signal.

    Paths that recur are encoded once, unless `common` is None. That holds, for each change, the value in Hz that is
    taken out of its map. Their rows lack its phase, which is the same in all voxels and needs no series.
    """

    def __init__(
        self,
        family: Family,
        setting: Setting,
        points: Callable[[Family], Points],
        allowed: float,
        common: np.ndarray | None,
    ) -> None:
        self.family, self.setting, self._points = family, setting, points
        self.schedule = setting.exponent.schedule
        self.allowed, self.common = allowed, common
        self.error = min(allowed / float(np.linalg.norm(family.strengths)), budget.COARSEST)
        self.kind = self.schedule.readout_kind[family.readout]
        self.timing = self.schedule.readouts[self.kind[0]]
        self.levels = setting.exponent.readout_levels[family.readout]
        self.coefficients = family.coefficients
        self.series: PowerSeries | None = None
        self.first, self.variant = distinct(self.kind, fingerprints(family.k, 1e-5), family.part)
        counts = np.bincount(self.variant)
        self.recurs = np.zeros(len(counts), bool)
        if common is not None and counts.max() > 2:
            self.series = self._series()
        if self.series:
            rows = self._needed_rows(self.series)
            work = (_ROW_WORK + train_terms(rows.errors)) / (_SHOT_WORK + train_terms(self.error))
            needed = np.bincount(rows.variant, work if is_train(self.timing.lines) else None, len(counts))
            # Encoded rows are kept, so a path that recurs seldom must save more to be worth its memory.
            self.recurs = (needed > 0) & (counts > needed * np.where(counts < counts.max() / _SELDOM, 3, 1))
            self._rows = rows[self.recurs[rows.variant]]
        self._kept = np.ones(len(self.variant), bool)
        if counts.max() <= 2 and np.isfinite(allowed):  # No time series can get a step from terms that are left out.
            self._kept = ~smallest(np.sum(np.abs(family.coefficients) ** 2, axis=1) * family.weights**2, allowed**2)

    def _change_courses(self, samples: np.ndarray | slice = slice(None)) -> np.ndarray:
        """(sample, change): what multiplies each change's level and map in the exponent."""
        exponent, timing = self.setting.exponent, self.timing
        courses = exponent.per_level(timing.t[samples], self.family.tau)
        if timing.concomitant is not None:
            courses[:, : timing.concomitant.shape[1]] = timing.concomitant[samples]
        return courses * np.where(exponent.change_rows < exponent.phases, 2j * np.pi, 1)

    def maps(self) -> np.ndarray:
        """(change, entry), without what is `common`."""
        assert self.common is not None
        return self.setting.exponent.matter.maps(self.family.entries) - self.common[:, None]

    def _loudest_samples(self) -> np.ndarray:
        """A few that stand for the readout's energy, which falls with the third power of k."""
        lowest = 1 / self.setting.exponent.matter.reach.max()
        energy = np.cumsum((1 + np.sum((self.timing.k / lowest) ** 2, axis=1)) ** -1.5)
        return np.searchsorted(energy, np.multiply(_QUANTILES, energy[-1]))

    def _series(self) -> PowerSeries | None:
        matter, maps = self.setting.exponent.matter, self.maps()
        for number, change in enumerate(matter.changes):
            # A gain that is the same in all entries only scales the coefficients.
            if change.quantity == "gain" and not np.ptp(maps[number]):
                self.coefficients = self.coefficients * np.exp(maps[number, 0] * self.levels[:, [number]], dtype="f")
                self.levels[:, number] = 0
        courses, error = self._change_courses(self._loudest_samples()), self.allowed / self.family.strengths[0]
        responses = np.abs(courses).max(axis=0) * np.abs(maps).max(axis=1) * self.levels.std(axis=0)
        fine = budget.OF_RESPONSE * np.maximum(responses, budget.FAINTEST_RESPONSE)
        emphasis = np.maximum(budget.RESPONSES * self.setting.tolerance / fine, 1)
        return PowerSeries.of(self.levels, maps, courses, emphasis * [own.signal for own in matter.changes], error)

    def _needed_rows(self, series: PowerSeries) -> Rows:
        """Each path that comes again has a few images of its own, and a faint one needs few powers."""
        weighted, found = self.coefficients * self.family.weights[:, None], []
        for terms in groups(self.variant):
            if len(terms) > 2:
                _, strengths, mix = np.linalg.svd(np.linalg.qr(weighted[terms], "r"), full_matrices=False)
                found.append((np.full(len(mix), self.variant[terms[0]]), mix.astype(np.complex64), strengths))
        variant, mix, strengths = map(np.concatenate, zip(*found, strict=True))
        sizes, peaks = np.outer(strengths, series.sizes), np.outer(strengths, series.peaks)
        kept = (np.maximum(sizes, peaks) > self.allowed / 2) | ~smallest(sizes**2, self.allowed**2)
        kept[np.diff(variant, prepend=-1) > 0, 0] = True
        (image, power), sizes = np.nonzero(kept), np.maximum(sizes[kept], 1e-6 * self.allowed)
        errors = np.minimum(self.allowed * budget.shares(sizes**2) / sizes, budget.COARSEST)
        stakes = np.maximum(sizes, peaks[kept] * budget.EXPANSIONS / budget.RESPONSES)
        return Rows(variant[image], image, mix[image], power, sizes, stakes, np.minimum(errors, self.allowed / stakes))

    def images(self, sign: int) -> np.ndarray:
        """(image, point) where τ has this `sign`."""
        images = self.family.images(sign)
        images *= self.setting.exponent.matter.weight[self.family.entries]
        return images

    def _sides(self) -> Iterator[tuple[slice, np.ndarray]]:
        """The samples on each side of a spin echo, with their images."""
        return ((samples, self.images(sign)) for samples, sign in sides(self.setting, self.timing.t, self.family.tau))

    def courses(self, terms: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """(term, sample, feature) at these `levels`. The images hold the diffusion up to the readout's middle."""
        exponent, readouts = self.setting.exponent, [self.schedule.readouts[kind] for kind in self.kind[terms]]
        courses = exponent.courses(readouts, self.family.k[terms], self.family.tau, levels)
        b_value = exponent.phases + 2
        courses[..., b_value] -= courses[:, len(self.timing.t) // 2, None, b_value]
        return courses

    def _encode(
        self, points: Points, samples: slice, terms: np.ndarray, levels: np.ndarray, *rows: np.ndarray
    ) -> np.ndarray:
        """(row, coil, sample) on the paths of `terms` at these `levels`. `rows` are images, mix, path and errors."""
        family, exponent, (images, mix, path, errors) = self.family, self.setting.exponent, rows
        # The parts of one pathway share their path.
        first, shared = distinct(self.kind[terms], fingerprints(family.k[terms], 1e-5), fingerprints(levels, 1e-12))
        first, shared = np.sort(first), np.argsort(np.argsort(first))[shared]
        order = np.argsort(shared[path], kind="stable")
        parts, path, mix, errors = (own[order] for own in (family.part[terms[path]], shared[path], mix, errors))
        terms, levels = terms[first], levels[first]
        found = []
        for some in spans(len(terms), COURSE_BYTES // (8 * len(self.timing.t) * exponent.size)):
            courses = self.courses(terms[some], levels[some])
            own = slice(*np.searchsorted(path, [some.start, some.stop]))
            job = Job(images, courses, path[own] - some.start, mix[own], self.timing.lines)
            found.append(encoded(self.setting, points, job, parts[own], errors[own], family.readout[0], samples))
        signal = found[0] if len(found) == 1 else np.concatenate(found)
        return signal[np.argsort(order)] if np.any(np.diff(order) < 0) else signal

    def single(self, readouts: slice) -> np.ndarray:
        """The terms of `readouts` that do not recur."""
        terms = np.arange(*np.searchsorted(self.family.readout, [readouts.start, readouts.stop]))
        return terms[~self.recurs[self.variant[terms]] & self._kept[terms]]

    @cached_property
    def _entries(self) -> int:
        return sum(len(classes.entries) for classes, _ in self.family.pieces)

    @property
    def image_bytes(self) -> int:
        return 8 * len(self.family.strengths) * self._entries

    def work(self, terms: np.ndarray) -> int:
        """About how many points `encode` must encode."""
        return len(terms) * self._entries

    def encode(self, single: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The readouts of these `single` terms, and their signal (readout, coil, sample)."""
        points = self._points(self.family)
        numbers, row = np.unique(self.family.readout[single], return_inverse=True)
        out = np.zeros((len(numbers), points.coils.shape[1], len(self.timing.t)), np.complex64)
        for samples, images in self._sides():
            out[..., samples] = self._each_readout(points, samples, images, [single[own] for own in groups(row)])
        return numbers, out

    def _each_readout(self, points: Points, samples: slice, images: np.ndarray, terms: list[np.ndarray]) -> np.ndarray:
        """(readout, coil, sample), from the `terms` of each."""
        single, row = np.concatenate(terms), np.repeat(np.arange(len(terms)), [len(own) for own in terms])
        if self._crowded(points, images, single, len(terms)):
            return np.array(self._crowds(points, samples, images, terms))
        out = np.zeros((len(terms), points.coils.shape[1], samples.stop - samples.start), np.complex64)
        for part in spans(len(single), _SIGNAL_BYTES // out[0].nbytes):
            own = single[part]
            path, mix, errors = np.arange(len(own)), self.coefficients[own], np.full(len(own), self.error)
            signal = self._encode(points, samples, own, self.levels[own], images, mix, path, errors)
            rows, heads = np.unique(row[part], return_index=True)
            out[rows] += np.add.reduceat(signal, heads) if len(heads) < len(own) else signal
        return out

    def _job(self, images: np.ndarray, terms: np.ndarray, k: np.ndarray) -> Job:
        """A row for each of `terms`, on a path for each row of `k`."""
        readouts = [self.schedule.readouts[kind] for kind in self.kind[terms[: len(k)]]]
        courses = self.setting.exponent.courses(readouts, k, self.family.tau, self.levels[terms[: len(k)]])
        return Job(images, courses, np.arange(len(terms)) % len(k), self.coefficients[terms], self.timing.lines)

    def _crowded(self, points: Points, images: np.ndarray, terms: np.ndarray, readouts: int) -> bool:
        """Whether it pays to add up the pathways of each readout first, where nothing but k tells them apart."""
        told_apart = (
            self.schedule.diffusion or points.gradient is not None or len(self.setting.exponent.matter.off_grid)
        )
        if len(terms) < CROWD * readouts or told_apart:
            return False
        some = terms[len(terms) // 2 :][:_TRIED_TERMS]
        job = self._job(images, some, self.family.k[some])
        apart = cost(points, job, self.error) / len(some) + _EACH_SAMPLE * job.lines[-1] * points.coils.shape[1]
        return readouts * crowd_cost(points, job, len(terms) / readouts, self.error) < len(terms) * apart

    def _crowds(self, points: Points, samples: slice, images: np.ndarray, terms: list[np.ndarray]) -> list[np.ndarray]:
        """(coil, sample) of each readout, from all its `terms`."""
        family = self.family

        def summed(own: np.ndarray) -> np.ndarray:
            job, k, parts = self._job(images, own, np.zeros((1, 3))), family.k[own], family.part[own]
            return crowd(self.setting, points, job, k, parts, self.error, family.readout[0], samples)

        return thread_map(summed, terms)

    def recurring(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
        """For each path that recurs: its rows, its readouts, their weights (readout, row), and the rows' stakes."""
        assert self.series
        paths, powers = groups(self.variant), self.series.weights(self.levels)
        for rows in groups(self._rows.variant):
            own = self._rows[rows]
            terms = paths[own.variant[0]]
            weights = (self.coefficients[terms] @ own.mix.conj().T) * powers[terms][:, own.power]
            yield (
                rows,
                self.family.readout[terms],
                weights,
                own.stakes / np.maximum(np.linalg.norm(weights, axis=0), 1e-30),
            )

    @property
    def recurring_work(self) -> int:
        return len(self._rows) * self._entries if self.recurs.any() else 0

    def _heard(self, rows: Rows, images: np.ndarray, allowed: float) -> np.ndarray:
        """Marks the entries of the slabs that `rows` need. The others, in a slice's tails, add up to `allowed`."""
        lengths = [len(classes.entries) for classes, _ in self.family.pieces]
        energies = np.zeros((len(lengths), len(rows)))
        for energy, part in zip(energies, np.split(images, np.cumsum(lengths)[:-1], axis=1), strict=True):
            energy += np.sum((rows.mix @ (part @ part.conj().T)) * rows.mix.conj(), axis=1).real
        lost = energies / np.maximum(energies.sum(axis=0), 1e-300) @ rows.sizes**2
        # Neighbouring slabs may add in phase, and not in squares.
        return np.repeat(~smallest(lost, allowed**2 / 4) | (lost == lost.max()), lengths)

    def rows(self) -> np.ndarray:
        """(row, coil, sample) of the paths that recur."""
        series, points, rows = self.series, self._points(self.family), self._rows
        assert series is not None
        out = np.zeros((len(rows), points.coils.shape[1], len(self.timing.t)), np.complex64)
        for samples, images in self._sides():
            self._rows_of(rows, points, samples, images, out[..., samples])
        courses = self._change_courses()
        out *= (series.courses(courses) * np.exp(courses @ (series.middle * self.common))).astype("F")[rows.power, None]
        return out

    def _rows_of(self, rows: Rows, points: Points, samples: slice, images: np.ndarray, out: np.ndarray) -> None:
        """Encode into `out`. Faint rows are encoded coarsely, and sparse ones alone."""
        series, maps, train = self.series, self.maps(), is_train(self.timing.lines)
        assert series is not None
        sparse = np.flatnonzero(np.count_nonzero(maps, axis=1) < _SPARSE * maps.shape[1])
        # Each row is filed under its first sparse map, or else under its grade. A train does all that by itself.
        marks = np.column_stack([series.powers[rows.power][:, sparse] > 0, np.ones(len(rows), bool)])
        label = np.argmax(marks, axis=1) + ~marks[:, :-1].any(axis=1) * np.searchsorted(_GRADES, rows.errors)
        if train:
            label = np.arange(len(rows)) // max(_SIGNAL_BYTES // (8 * len(points)), 1)
        for numbers in groups(label):
            own, kind = rows[numbers], label[numbers[0]]
            if train:
                needed = np.ones(1, bool)
            elif kind < len(sparse):
                needed = maps[sparse[kind]] != 0
            else:
                needed = self._heard(own, images, float(np.linalg.norm(own.errors * own.sizes)))
            where = slice(None) if needed.mean() > 0.8 or not needed.any() else np.flatnonzero(needed)
            some = points if isinstance(where, slice) else points.subset(where)
            basis, mix = _products(own, images[:, where], series, maps[:, where])
            variants, path = np.unique(own.variant, return_inverse=True)
            terms, levels = self.first[variants], np.tile(series.middle, (len(variants), 1))
            out[numbers] = self._encode(some, samples, terms, levels, basis, mix, path, own.errors)


def _products(rows: Rows, images: np.ndarray, series: PowerSeries, maps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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
