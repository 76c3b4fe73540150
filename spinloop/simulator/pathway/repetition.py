"""A family's signal. A readout that recurs is encoded once for each image, and then only combined.

What changes in the subject from frame to frame is a few numbers, on which the signal depends smoothly. So a
recurring readout is encoded at a few values of those numbers, and interpolated.
"""

from collections.abc import Callable
from functools import cached_property
from math import factorial

import numpy as np

from spinloop.parallel import spans
from spinloop.simulator.numerics import distinct, fingerprints, groups
from spinloop.simulator.pathway.encoding import encode
from spinloop.simulator.pathway.families import Family
from spinloop.simulator.pathway.interpolation import Axis, SparseGrid
from spinloop.simulator.pathway.points import Job, Points
from spinloop.simulator.pathway.slab import Setting

_COURSE_BYTES = 2**26
_MOST_STATES = 200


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
        self.error = min(allowed / float(np.linalg.norm(family.strengths)), 0.03)
        self.kind = self.schedule.readout_kind[family.readout]
        self.states = setting.exponent.readout_states[family.readout]
        self._take_out_even_gains()
        self._first, self.variant = distinct(self.kind, fingerprints(family.k, 1e-5))
        counts = np.bincount(self.variant)
        self.recurs = np.zeros(len(counts), bool)
        if reuse and counts.max() > len(family.strengths):
            # Encoded rows are kept, so a path that recurs seldom must save more to be worth its memory.
            self.recurs = counts > sum(len(grid) for grid in self._grids) * np.where(counts < counts.max() / 8, 3, 1)
        self._encoded: dict[int, np.ndarray] = {}
        self._images: dict[int, np.ndarray] = {}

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
    def _grids(self) -> list[SparseGrid]:
        """For each image, the values of the subject's state at which it is encoded."""
        exponent, family = self.setting.exponent, self.family
        if not self.states.shape[1]:
            return [SparseGrid([Axis(np.zeros(1))])] * len(family.strengths)
        axes = [Axis(values) for values in self.states.T]
        # How far the exponent moves, at the worst point and sample, over the range of each state.
        unit = exponent.courses(
            [self.schedule.readouts[self.kind[0]]], family.k[:1], family.tau, np.ones((1, len(axes)))
        )
        matter, entries = exponent.matter, family.entries
        maps = np.vstack(
            [
                2 * np.pi * matter.spins[len(matter.spins) - matter.fields :, entries],
                matter.losses[:, entries],
            ]
        )
        swing = (
            np.abs(unit[0][:, exponent.state_rows]).max(axis=0) * np.abs(maps).max(axis=1) * np.ptp(self.states, axis=0)
        )

        def size(index: tuple[int, ...]) -> float:
            return float(
                np.prod([2 * (s / 4) ** n / factorial(n) if n else 1 for s, n in zip(swing, index, strict=True)])
            )

        grids = []
        for strength in family.strengths:
            grid = SparseGrid(axes)
            while len(grid) <= _MOST_STATES and (
                new := [i for i in grid.open(grid.indices) if size(i) * strength > self.allowed / 2]
            ):
                grid.add(new)
            if len(grid) > _MOST_STATES:
                grid.indices *= len(family.readout)  # More than any readout recurs.
            grids.append(grid)
        return grids

    def _encode(self, terms: np.ndarray, states: np.ndarray, path: np.ndarray, mix: np.ndarray) -> np.ndarray:
        """(row, coil, sample) of images `mix` on the paths of `terms` in `states`. `path` must not fall."""
        family, setting, exponent = self.family, self.setting, self.setting.exponent
        points, timing = self._points(family), self.schedule.readouts[self.kind[0]]
        out = np.empty((len(path), points.coils.shape[1], len(timing.t)), np.complex64)
        # The line's half width enters with the sign of τ, so the two sides of a spin echo are encoded apart.
        echo = int(np.searchsorted(timing.t, -family.tau)) if self._broad else 0
        plain = np.flatnonzero(setting.selection.nodes == 1)
        for sign, samples in ((-1, slice(0, echo)), (1, slice(echo, len(timing.t)))):
            if samples.start == samples.stop:
                continue
            if sign not in self._images:
                self._images[sign] = family.images(sign) * exponent.matter.weight[family.entries]
            lines = np.unique(np.clip(timing.lines, samples.start, samples.stop)) - samples.start
            for part in spans(len(terms), _COURSE_BYTES // (8 * len(timing.t) * exponent.size)):
                readouts = [self.schedule.readouts[kind] for kind in self.kind[terms[part]]]
                courses = exponent.courses(readouts, family.k[terms[part]], family.tau, states[part])
                courses[..., exponent.phases + 2] -= courses[:, len(timing.t) // 2, None, exponent.phases + 2]
                courses = courses[:, samples]
                rows = slice(*np.searchsorted(path, [part.start, part.stop]))
                job = Job(self._images[sign], courses, path[rows] - part.start, mix[rows], lines)
                voxel = np.prod(np.sinc(courses[..., plain] * points.size[plain]), axis=-1)
                voxel = voxel * setting.sweeps[setting.sweep_of[self.kind[0]]].courses[family.part, samples]
                out[rows, :, samples] = encode(points, job, self.error) * voxel.astype(np.complex64)[job.path, None]
        return out

    @cached_property
    def _broad(self) -> bool:
        matter = self.setting.exponent.matter
        return bool(matter.r2_prime.any()) or any(change.quantity == "r2_prime" for change in matter.changes)

    def _terms_in(self, readouts: slice) -> np.ndarray:
        return np.arange(*np.searchsorted(self.family.readout, [readouts.start, readouts.stop]))

    def work(self, readouts: slice) -> int:
        """About how many images `encode` must encode."""
        variant = self.variant[self._terms_in(readouts)]
        new = [v for v in np.unique(variant[self.recurs[variant]]).tolist() if v not in self._encoded]
        rows = int(np.sum(~self.recurs[variant])) + (len(new) * sum(map(len, self._grids)) if new else 0)
        return rows * sum(len(classes.entries) for classes, _ in self.family.pieces)

    def encode(self, readouts: slice) -> tuple[np.ndarray, np.ndarray]:
        """Encode what `readouts` need. Returns those with terms that do not recur, and their signal."""
        try:
            return self._encode_new(readouts)
        finally:
            self._images.clear()

    def _encode_new(self, readouts: slice) -> tuple[np.ndarray, np.ndarray]:
        terms = self._terms_in(readouts)
        recurs = self.recurs[self.variant[terms]]
        new = np.setdiff1d(self.variant[terms[recurs]], list(self._encoded))
        if len(new):
            grids = self._grids
            indices = sorted({index for grid in grids for index in grid.indices})
            state = np.array([indices.index(index) for grid in grids for index in grid.indices])
            image = np.repeat(np.arange(len(grids)), [len(grid) for grid in grids])
            values = np.array(
                [[axis.points[n] for axis, n in zip(grids[0].axes, index, strict=True)] for index in indices]
            )
            order = np.argsort(state, kind="stable")
            path = (np.arange(len(new))[:, None] * len(indices) + state[order]).ravel()
            mix = np.tile(np.eye(len(grids), dtype=np.complex64)[image[order]], (len(new), 1))
            states = np.tile(values[:, : self.states.shape[1]], (len(new), 1))
            signal = self._encode(np.repeat(self._first[new], len(indices)), states, path, mix)
            for variant, own in zip(new.tolist(), np.split(signal, len(new)), strict=True):
                self._encoded[variant] = own[np.argsort(order)]
        single = terms[~recurs]
        if not len(single):
            return single, np.zeros((0, 0, 0), np.complex64)
        samples = len(self.schedule.readouts[self.kind[0]].t)
        numbers, sums = [], []
        for part in spans(len(single), 2**28 // (8 * samples * self._points(self.family).coils.shape[1])):
            own = single[part]
            signal = self._encode(own, self.states[own], np.arange(len(own)), self._coefficients[own])
            number, heads = np.unique(self.family.readout[own], return_index=True)
            numbers.append(number)
            sums.append(np.add.reduceat(signal, heads) if len(heads) < len(own) else signal)
        return np.concatenate(numbers), np.concatenate(sums)

    def recurring(self, readouts: slice) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each path that recurs: its readouts, their weights (readout, row), and the encoded rows."""
        terms = self._terms_in(readouts)
        terms = terms[self.recurs[self.variant[terms]]]
        if not len(terms):
            return []
        states = self.states[terms].T if self.states.shape[1] else np.zeros((1, len(terms)))
        columns = [self._coefficients[terms, j, None] * grid.cardinal(states).T for j, grid in enumerate(self._grids)]
        weights = np.hstack(columns).astype(np.complex64)
        return [
            (self.family.readout[terms[own]], weights[own], self._encoded[self.variant[terms[own[0]]]])
            for own in groups(self.variant[terms])
        ]
