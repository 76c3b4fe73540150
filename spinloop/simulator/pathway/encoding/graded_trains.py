"""A family's signal in a train of lines, under a gradient of the field.

Its parts across the voxel are added up before they are expanded. Each power of the changes then only multiplies the
maps of that one expansion.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from spinloop.parallel import thread_map
from spinloop.simulator.numerics import columns, distinct, fingerprints, groups
from spinloop.simulator.pathway import budget
from spinloop.simulator.pathway.encoding.gradients import Expansion, graded_sum, shared
from spinloop.simulator.pathway.encoding.layers import AtPoints
from spinloop.simulator.pathway.encoding.points import Job, Points
from spinloop.simulator.pathway.encoding.routes import encode, is_train
from spinloop.simulator.pathway.encoding.signals import COURSE_BYTES, FamilySignal, Rows
from spinloop.simulator.pathway.encoding.stacks import FEWEST_STACKED, stacked
from spinloop.simulator.pathway.magnetisation.families import Family
from spinloop.simulator.pathway.magnetisation.setting import Setting

_IMAGE_BYTES = 2**28


def signal_of(
    family: Family, setting: Setting, points: Callable[[Family], Points], allowed: float, common: np.ndarray | None
) -> FamilySignal:
    """With the arguments of `FamilySignal`."""
    schedule = setting.exponent.schedule
    train = is_train(schedule.readouts[schedule.readout_kind[family.readout[0]]].lines)
    kind = GradedTrains if train and setting.exponent.matter.graded and family.part[0] >= 0 else FamilySignal
    return kind(family, setting, points, allowed, common)


class GradedTrains(FamilySignal):
    """Its terms are whole pathways, with a coefficient for each part and image."""

    def __init__(
        self,
        family: Family,
        setting: Setting,
        points: Callable[[Family], Points],
        allowed: float,
        common: np.ndarray | None,
    ) -> None:
        self._parts, part = np.unique(family.part, return_inverse=True)
        self._scales = np.array([family.weights[own].max() for own in groups(part)], np.float32) + 1e-30
        first, term = distinct(family.readout, fingerprints(family.k, 1e-5))
        first, term = np.sort(first), np.argsort(np.argsort(first))[term]
        coefficients = np.zeros((len(first), len(self._parts), family.coefficients.shape[1]), np.complex64)
        coefficients[term, part] = family.coefficients * self._scales[part, None]
        weights = np.zeros(len(first))
        np.maximum.at(weights, term, family.weights / self._scales[part])
        whole = replace(
            family,
            readout=family.readout[first],
            k=family.k[first],
            part=np.zeros(len(first), int),
            coefficients=coefficients.reshape(len(first), -1),
            weights=weights,
        )
        super().__init__(whole, setting, points, allowed, common)

    def _by_part(self, mix: np.ndarray, images: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The images (part, point) that a term's `mix` stands for, and their parts."""
        mix = mix.reshape(len(self._parts), -1) / self._scales[:, None]
        present = mix.any(axis=1)
        return mix[present] @ images, self._parts[present]

    def _paths(self, terms: np.ndarray, levels: np.ndarray, samples: slice) -> Job:
        """A row on the path of each of `terms`, without images."""
        nothing = np.zeros((0, 0), np.complex64)
        return Job(nothing, self.courses(terms, levels), np.arange(len(terms)), nothing, self.timing.lines).cut(samples)

    def sizes(self, terms: np.ndarray) -> np.ndarray:
        """The norm of each term's signal."""
        return np.linalg.norm(self.coefficients[terms], axis=1) * self.family.weights[terms] + 1e-30

    def in_voxels(
        self, mix: np.ndarray, rows: np.ndarray, images: np.ndarray, gradient: np.ndarray, courses: np.ndarray
    ) -> np.ndarray:
        """(sample, point): the integral across each voxel. Each sample has a course, and one of `rows` of `mix`."""
        voxel = self.setting.moments
        if len(self._parts) == 1:
            return mix[rows] / self._scales @ images * voxel.factors(self._parts[0], gradient, courses[:, :4])
        out = np.zeros((len(rows), images.shape[1]), np.complex64)
        for same in groups(rows):
            if mix[rows[same[0]]].any():
                own, parts = self._by_part(mix[rows[same[0]]], images)
                out[same] = voxel.summed(parts, own, gradient, courses[same, :4])
        return out

    def in_memory(self, items: np.ndarray) -> list[np.ndarray]:
        """`items`, which each stand for a readout, in sets whose courses fit in memory."""
        most = max(COURSE_BYTES // (8 * len(self.timing.t) * self.setting.exponent.size), 2 * FEWEST_STACKED)
        return np.array_split(items, -(-len(items) // most))

    def _stacks(self, terms: np.ndarray) -> Iterator[np.ndarray]:
        """The places in `terms` of those that may be partitions of one pathway."""
        for own in groups(fingerprints(self.family.k[terms], 1e-5)):
            if len(np.unique(self.kind[terms[own]])) >= FEWEST_STACKED:
                yield from self.in_memory(own)

    def _stacked(
        self, points: Points, job: Job, images: np.ndarray, mix: np.ndarray, errors: np.ndarray
    ) -> np.ndarray | None:
        """As `stacked`, for rows with this `mix` of the parts of `images`."""
        gradient = points.gradient
        assert gradient is not None

        def magnetisation(rows: np.ndarray, samples: np.ndarray) -> AtPoints:
            courses = job.courses[job.path[rows], samples]
            return lambda some, _: self.in_voxels(mix, rows, columns(images, some), columns(gradient, some), courses)

        signal = stacked(points, job, errors, magnetisation)
        return None if signal is None else signal * points.at_origin(job.courses)[job.path, None]

    def _each_readout(self, points: Points, samples: slice, images: np.ndarray, terms: list[np.ndarray]) -> np.ndarray:
        single, row = np.concatenate(terms), np.repeat(np.arange(len(terms)), [len(own) for own in terms])
        sizes = self.sizes(single)
        errors = np.minimum(self.error * np.linalg.norm(sizes) * budget.shares(sizes**2) / sizes, budget.COARSEST)
        out = np.zeros((len(terms), points.coils.shape[1], samples.stop - samples.start), np.complex64)

        def add(numbers: np.ndarray) -> None:
            for number, term in zip(numbers, single[numbers, None], strict=True):
                own, parts = self._by_part(self.coefficients[term], images)
                job = replace(self._paths(term, self.levels[term], samples), images=own)
                out[row[number]] += graded_sum(self.setting.moments, points, job, parts, errors[number])

        thread_map(add, groups(row))
        return out

    def _terms(
        self, rows: Rows, numbers: np.ndarray, images: np.ndarray, maps: np.ndarray, points: Points, job: Job
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray, float]]:
        """For the `rows` of one pathway: the row's number, and the map, course and error of each of its terms."""
        assert self.series is not None and points.gradient is not None
        for same in groups(rows.image):
            own = rows[same]
            by_part = self._by_part(own.mix[0], images)
            expansion = Expansion.of(self.setting.moments, points.gradient, *by_part, job.courses[0], own.errors.min())
            powers = np.abs(expansion.maps) ** 2
            for number, power, error in zip(numbers[same], own.power, own.errors, strict=True):
                (raised,) = self.series.maps(maps, power[None])
                energies = (powers @ raised**2).astype(float)
                heard, errors = shared(energies[None] / (energies.sum() + 1e-300), error[None])
                for term in np.flatnonzero(heard):
                    yield number, expansion.maps[term] * raised, expansion.courses[term], errors[0, term]

    def _rows_of(self, rows: Rows, points: Points, samples: slice, images: np.ndarray, out: np.ndarray) -> None:
        assert self.series is not None
        maps, middle, left = self.maps(), self.series.middle[None], np.ones(len(rows), bool)
        for same in groups(rows.power):
            for some in self._stacks(self.first[rows.variant[same]]):
                own = rows[same[some]]
                variants, path = np.unique(own.variant, return_inverse=True)
                job = replace(self._paths(self.first[variants], middle.repeat(len(variants), 0), samples), path=path)
                raised = images * self.series.maps(maps, own.power[:1])
                if (signal := self._stacked(points, job, raised, own.mix, own.errors)) is not None:
                    out[same[some]], left[same[some]] = signal, False
        for same in groups(rows.variant[left]):
            numbers = np.flatnonzero(left)[same]
            job = self._paths(self.first[rows.variant[numbers[:1]]], middle, samples)
            terms = self._terms(rows[numbers], numbers, images, maps, points, job)
            while batch := list(islice(terms, max(_IMAGE_BYTES // (8 * len(points)), 1))):
                own, batch_maps, courses, errors = zip(*batch, strict=True)
                path, mix = np.zeros(len(own), int), np.eye(len(own), dtype=np.complex64)
                signal = encode(points, replace(job, images=np.array(batch_maps), path=path, mix=mix), np.array(errors))
                signal *= np.array(courses)[:, None]
                for number, part in zip(own, signal, strict=True):
                    out[number] += part
