"""The sum over a stack, whose rows differ by a constant k along one axis of the grid.

Three factors of the exponential are exact: the phase of a line's middle, of a row across the layers, and of a sample
along the readout. What is left varies slowly, and is expanded in maps times courses. In each column those terms, times
a few virtual coils, are mostly faint and left out. Each of the three factors is then a matrix product.
"""

import math
from collections.abc import Callable

import numpy as np
from numba import njit

from spinloop.kernels import FAST
from spinloop.parallel import spans, thread_map, threads
from spinloop.simulator.numerics import columns, groups, phasors, scattered, skeleton
from spinloop.simulator.pathway.encoding.lines import along_readout, readout_axis
from spinloop.simulator.pathway.encoding.patches import virtual_coils
from spinloop.simulator.pathway.encoding.points import Job, Points, same_within, stratified
from spinloop.simulator.pathway.graph.terms import smallest

_NODES, _UNTRIED, _FAINT = 0.5, 0.6, 0.6  # Shares of the error, which add in squares.
_TERMS = 0.3  # In place of the second of those, on the samples that the terms are chosen from.
_TRIALS = 192, 384, 768, 1536  # Points and samples on which the terms are found. More terms need more of them.
_OVERSAMPLING = 5  # Of those, for each term.
_FEW_SAMPLES = 4  # That give each point's power.
_FEW_POINTS = 96  # On which each row has its say in the nodes.
_COIL_POINTS = 512  # From which a column's virtual coils are found.
_WORK_BYTES = 2**28
_BATCH_SAMPLES, _BATCH_POINTS = 1024, 16384

AtPoints = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Gives values (sample, point) for some points and their features."""

Magnetisation = Callable[[np.ndarray, np.ndarray], AtPoints]
"""For some samples, each of which has the number of a row and a place in it."""


class Stack:
    """Lines of one length, with their `samples` (line, sample), in some `rows` of a `job` that lie along `axis`.

    Each row has one of the relative `errors`.
    """

    def __init__(
        self,
        points: Points,
        job: Job,
        axis: int,
        rows: np.ndarray,
        samples: np.ndarray,
        magnetisation: Magnetisation,
        errors: np.ndarray,
    ) -> None:
        self._points, self._job, self._axis, self._samples = points, job, axis, samples
        self._magnetisation, self._readout = magnetisation, readout_axis(points, job)
        self._rows, self._path, errors = rows, job.path[rows], errors[rows]
        self._k, self._error = job.courses[self._path, 0, axis], max(float(errors.min()), 1e-6)
        self._emphasis = self._error / np.maximum(errors, self._error)

        finest = np.argmin(errors)
        courses = job.courses[self._path[finest], samples]
        self._middles = courses[:, samples.shape[1] // 2].copy()
        drifts = courses - self._middles[:, None]
        first, self._shape = points.shapes(drifts, same_within(self._error))
        self._along = drifts[first, :, self._readout]
        self._middles[:, axis] -= self._k[finest]
        # The decay up to the strongest line is left to the terms, so that their sizes are those of the signal.
        self._middles[:, points.phases :] -= self._middles[:, points.phases :].min(axis=0)
        few = self._slow(*(scattered(_FEW_SAMPLES, size) for size in (len(rows), *samples.shape)))
        batches = [np.arange(own.start, own.stop) for own in spans(len(points), _BATCH_POINTS)]
        self._power = np.concatenate(thread_map(lambda own: np.sum(np.abs(few(own)) ** 2, axis=0), batches))
        self._find_nodes()

    def _tried(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        points = self._points
        return stratified(points.features[3:4] if points.gradient is None else points.gradient, self._power, count)

    def _slow(self, row: np.ndarray, line: np.ndarray, place: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """What gives (sample, point) without the three exact factors, for samples at a `place` in a line of a row."""
        points, samples = self._points, self._samples[line, place]
        courses = self._job.courses[self._path[row], samples]
        rest, magnetisation = courses - self._middles[line], self._magnetisation(self._rows[row], samples)
        rest[:, self._axis] -= self._k[row]
        rest[:, self._readout] -= self._along[self._shape[line], place]

        def at(some: np.ndarray) -> np.ndarray:
            features = columns(points.features, some)
            waves = phasors(features, rest, points.phases)
            return np.multiply(waves, magnetisation(some, features), out=waves)

        return at

    def _find_nodes(self) -> None:
        """A line is its `_weights` (node, shape, sample) times its values at the `_nodes` (shape, node)."""
        (some, scales), rows, length, found = self._tried(_FEW_POINTS), len(self._k), self._samples.shape[1], []
        row, place = np.indices((rows, length)).reshape(2, -1)
        for lines in groups(self._shape):
            line = lines[scattered(rows, len(lines))][row]
            values = self._weighted(self._slow(row, line, place)(some) * scales).swapaxes(1, 2).reshape(-1, length)
            found.append(skeleton(values, _NODES * self._error * float(np.linalg.norm(values))))
        self._nodes = np.zeros((len(found), max(1, *(len(chosen) for chosen, _ in found))), int)
        self._weights = np.zeros((self._nodes.shape[1], len(found), length), np.complex64)
        for shape, (chosen, weights) in enumerate(found):
            self._nodes[shape, : len(chosen)], self._weights[: len(chosen), shape] = chosen, weights

    def _row_scales(self, values: np.ndarray) -> np.ndarray:
        """For `values` (sample, point) with equally many of each row: what makes a row's error count as it should."""
        norms = np.linalg.norm(values.reshape(len(self._k), -1), axis=1)
        return (self._emphasis / np.maximum(norms, 1e-20)).astype(np.float32)

    def _weighted(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(len(self._k), -1, values.shape[1]) * self._row_scales(values)[:, None, None]

    def _at_nodes(self, numbers: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """`_slow` for flat `numbers` of (row, node, line)."""
        row, node, line = np.unravel_index(numbers, (len(self._k), len(self._weights), len(self._samples)))
        return self._slow(row, line, self._nodes[self._shape[line], node])

    def expands(self) -> bool:
        """Find the terms on a trial, which grows until they fit all samples. False if they are too many for any."""
        rows, each, worst = len(self._k), len(self._weights) * len(self._samples), np.zeros(0, int)
        for count in _TRIALS:
            (some, scales), per_row = self._tried(count), max(-(-count // rows), 3)
            even = np.arange(rows).repeat(per_row) * each + scattered(rows * per_row, each)
            numbers = np.append(even, worst)
            values = self._at_nodes(numbers)(some) * scales
            factors = self._row_scales(values[: len(even)]).repeat(each)
            table = (values * factors[numbers, None]).T
            size = self._error * float(np.linalg.norm(table[:, : len(even)]))
            chosen, _ = skeleton(table, _TERMS * size, count // _OVERSAMPLING)
            if not 0 < len(chosen) < count // _OVERSAMPLING:
                continue
            span, triangle = np.linalg.qr(table[:, chosen].astype(complex))
            turn, self._sizes, _ = np.linalg.svd(span.conj().T @ table, full_matrices=False)
            self._mix = (factors[numbers[chosen], None] * np.linalg.solve(triangle, turn)).astype(np.complex64)
            self._chosen = self._at_nodes(numbers[chosen])
            misses = self._fit(some, scales, (span @ turn).astype(np.complex64)) * factors
            if np.mean(misses**2) * len(even) <= (_UNTRIED * size) ** 2:
                return True
            total = np.cumsum(misses**2, dtype=float)
            worst = np.union1d(worst, np.searchsorted(total, np.linspace(0, total[-1], count // 2, endpoint=False)))
        return False

    def _fit(self, some: np.ndarray, scales: np.ndarray, maps: np.ndarray) -> np.ndarray:
        """Find the courses of orthonormal `maps` (point, term) on `some` points. Returns what each sample lacks."""
        shape = len(self._k), len(self._weights), len(self._samples)

        def fitted(part: slice) -> tuple[np.ndarray, np.ndarray]:
            values = self._at_nodes(np.arange(part.start, part.stop))(some) * scales
            courses = values @ maps.conj()
            return courses, np.linalg.norm(values - courses @ maps.T, axis=1)

        courses, misses = zip(*thread_map(fitted, spans(math.prod(shape), _BATCH_SAMPLES)), strict=True)
        self._courses = np.moveaxis(np.vstack(courses).reshape(*shape, -1), 3, 1).copy()
        return np.concatenate(misses)

    def fill(self, out: np.ndarray) -> None:
        """The lines' samples in `out` (row, coil, sample)."""
        members, nodes = self._points.columns(self._readout), len(self._weights)
        rows, coils = len(self._rows), out.shape[1]
        places = self._points.features[self._readout, [own[0] for own in members]]
        shapes, total = np.tile(self._shape, rows), np.zeros((), np.complex64)
        for part in spans(len(members), max(_WORK_BYTES // (8 * nodes * len(shapes) * coils), threads())):
            sums = np.empty((part.stop - part.start, nodes, len(shapes), coils), np.complex64)
            thread_map(lambda pair: self._sum_column(*pair), zip(members[part], sums, strict=True))
            total = total + along_readout(sums, places[part], self._along, self._weights, shapes)
        for line, samples in enumerate(self._samples):
            out[self._rows, :, samples[0] : samples[-1] + 1] = total[line :: len(self._samples)]

    def _sum_column(self, own: np.ndarray, out: np.ndarray) -> None:
        """Fill a column's sums (node, row and line, coil) from its `own` points."""
        points = self._points
        own = own[np.argsort(points.index[self._axis, own], kind="stable")]
        borders = np.append(np.flatnonzero(np.diff(points.index[self._axis, own], prepend=-1)), len(own))
        maps, coils = self._chosen(own).T @ self._mix, points.coils[points.voxel[own]]
        virtual, powers = virtual_coils(coils[:: len(coils) // _COIL_POINTS | 1])
        energies = np.outer(np.sum(maps.real**2 + maps.imag**2, axis=0, dtype=float) * self._sizes**2, powers)
        kept = np.sum(~smallest(energies, (_FAINT * self._error) ** 2 * energies.sum()), axis=1)
        virtual = virtual[: kept.max()]
        waves = np.ascontiguousarray(phasors(columns(points.features, own), self._middles, points.phases).T)
        layers = _layer_sums(maps, coils @ virtual.conj().T, kept, waves, borders)
        across = phasors(points.features[self._axis, own[borders[:-1]]][None], self._k[:, None], 1)
        spectra = (across @ layers.reshape(len(layers), -1)).reshape(len(across), *layers.shape[1:])
        np.matmul(_with_courses(spectra, self._courses, kept).T, virtual, out=out.reshape(-1, out.shape[2]))


@njit(**FAST)
def _layer_sums(
    maps: np.ndarray, coils: np.ndarray, kept: np.ndarray, waves: np.ndarray, borders: np.ndarray
) -> np.ndarray:
    """(layer, term and coil, line): the sum over the points between `borders`. Each term has `kept` of the coils."""
    out = np.zeros((len(borders) - 1, kept.sum(), waves.shape[1]), np.complex64)
    products = np.empty((np.max(borders[1:] - borders[:-1]), kept.sum()), np.complex64)
    for layer in range(len(out) if kept.sum() else 0):
        start, stop = borders[layer], borders[layer + 1]
        for point in range(start, stop):
            target, seen, used = products[point - start], coils[point], np.uint64(0)
            for term in range(len(kept)):
                value = maps[point, term]
                for coil in range(np.uint64(kept[term])):
                    target[used + coil] = value * seen[coil]
                used += np.uint64(kept[term])
        np.dot(products[: stop - start].T, waves[start:stop], out[layer])
    return out


@njit(**FAST)
def _with_courses(spectra: np.ndarray, courses: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """(coil, node and row and line): `spectra` (row, term and coil, line) times `courses` (row, term, node, line)."""
    rows, _, nodes, lines = courses.shape
    out = np.zeros((kept.max(), nodes, rows, lines), np.complex64)
    for row in range(rows):
        used = 0
        for term in range(len(kept)):
            for coil in range(kept[term]):
                source = spectra[row, used + coil]
                for node in range(nodes):
                    course, target = courses[row, term, node], out[coil, node, row]
                    for line in range(lines):
                        target[line] += course[line] * source[line]
            used += kept[term]
    return out.reshape(len(out), nodes * rows * lines)
