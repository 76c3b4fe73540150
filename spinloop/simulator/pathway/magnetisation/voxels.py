"""The magnetisation of a moving subject: every voxel is followed through every pulse, a few shots at a time.

No pose recurs, so there are no classes to share. The graph is that of the scanner's moments. A pose only moves each
isochromat in the pulses' tables, and adds to its phase what the turned gradients differ by.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spinloop.simulator.numerics import columns, distinct
from spinloop.simulator.pathway import budget
from spinloop.simulator.pathway.graph.operators import W
from spinloop.simulator.pathway.graph.terms import Terms
from spinloop.simulator.pathway.magnetisation.amplitudes import Pathways, amplitudes_of
from spinloop.simulator.pathway.magnetisation.classes import half_widths
from spinloop.simulator.pathway.magnetisation.following import by_pulse, follow
from spinloop.simulator.pathway.magnetisation.quadrature import voxel_points
from spinloop.simulator.pathway.magnetisation.responses import in_blocks, polynomials
from spinloop.simulator.pathway.magnetisation.slab import Slab
from spinloop.simulator.pulses import OFF_RESONANCE

# The analytic continuation to Δf ∓ i w, from three values at Δf and Δf ± w: its even part and its odd part.
_SIDES, _EVEN, _ODD = np.array([0, 1, -1]), np.array([2, -0.5, -0.5]), np.array([0, 0.5, -0.5])
_NOTHING = np.zeros((0, 0, 0, 0), np.float32)


@dataclass(frozen=True, eq=False)
class Shots:
    """The `terms` of some shots in the slab `entries`: (term, entry) `even` ∓ i `odd`, for τ above and below 0.

    `energies` is the signal of each term, by the model of the spectrum.
    """

    entries: np.ndarray
    terms: Terms
    even: np.ndarray
    odd: np.ndarray
    energies: np.ndarray


class Voxels:
    """One slab, whose states are held from one stretch of readouts to the next."""

    def __init__(self, slab: Slab, pathways: Pathways, allowed: float) -> None:
        self.setting, self.matter, self._tissue = slab.setting, slab.matter, slab.tissue
        self.entries = slab.entries[_in_tiles(self.matter.voxel[slab.entries], self.matter.shape)]
        self.pathways, self._copies = self._by_shot(pathways), 1
        if self.matter.r2_prime[self.entries].any():
            self._copies = 3 if (error := self._line_error(slab)) > budget.LINE_WIDTH * allowed else 1
            slab.errors["line"] = error if self._copies == 1 else 0.0
        slab.in_pilot, self._held = None, (0, _NOTHING)

    def _by_shot(self, pathways: Pathways) -> Pathways:
        """A part of a state is the same in all readouts after its pulse, so it is kept once, for the first of them."""
        terms, schedule = pathways.terms, self.setting.exponent.schedule
        first, index = distinct(terms.state, terms.part)
        readout = np.searchsorted(schedule.readout_pulse, schedule.readout_pulse[terms.readout[first]])
        weight = np.sqrt(np.bincount(index, terms.weight.astype(float) ** 2)).astype(np.float32)
        terms = replace(terms[first], readout=np.maximum(readout, self.setting.epoch.readouts.start), weight=weight)
        return replace(pathways, terms=terms[np.argsort(terms.state, kind="stable")])

    def _across_line(self, entries: np.ndarray, copies: int) -> np.ndarray:
        spins = np.repeat(columns(self.matter.spins, entries), copies, axis=1)
        spins[OFF_RESONANCE] += np.outer(half_widths(self.matter, entries), _SIDES[:copies]).ravel()
        return spins

    def _line_error(self, slab: Slab) -> float:
        """What is lost on the probes by taking a change of Δf as a shift through the slice."""
        assert slab.in_pilot
        setting, pathways, voxel = self.setting, self._by_shot(slab.in_pilot), self.setting.moments
        three = amplitudes_of(setting, pathways, self._across_line(slab.probes, 3), slab.blocks)
        three = three.reshape(len(slab.probes), 3, -1)
        weights = voxel.weights_per_hertz(pathways.terms, pathways.nodes)
        odd = amplitudes_of(setting, pathways, self._across_line(slab.probes, 1), slab.blocks, weights=weights)
        misses = np.abs(_EVEN @ three - three[:, 0]) ** 2
        misses += np.abs(_ODD @ three - odd * half_widths(self.matter, slab.probes)[:, None]) ** 2
        return float(np.sqrt(slab.probe_shares @ misses.sum(axis=1))) / slab.share

    def _weights(self, terms: Terms) -> np.ndarray:
        """(copy, point, term, 2) for the even and the odd part. With one copy the latter is per Hz."""
        voxel, nodes = self.setting.moments, self.pathways.nodes
        plain = np.take(*voxel.weights(terms, nodes), axis=0).real.T
        if self._copies == 1:
            return np.stack([plain, np.take(*voxel.weights_per_hertz(terms, nodes), axis=0).real.T], axis=-1)[None]
        return (plain[..., None] * np.column_stack([_EVEN, _ODD])[:, None, None]).astype(np.float32)

    @cached_property
    def _blocks(self) -> tuple[tuple, tuple]:
        """The voxels in blocks for each copy, with the points across them; and what is needed to look the pulses up."""
        groups, kinds = self.setting.responses.groups, len(self.setting.epoch.kinds)
        tables = [group.tables[self._tissue] for group in groups]
        copies = np.moveaxis(
            self._across_line(self.entries, self._copies).reshape(-1, len(self.entries), self._copies), 2, 0
        )
        number, slopes = np.empty(kinds, np.int64), np.empty((kinds, 5))
        for i, group in enumerate(groups):
            number[group.kinds], slopes[group.kinds] = i, tables[i].cells(group.slopes)
        counts, sizes = np.array([(own.values.shape[1], own.values.size) for own in tables]).T
        index = np.column_stack(
            [np.cumsum(sizes) - sizes, np.cumsum(counts) - counts, counts, [t.loud for t in tables]]
        )
        values, factors = self.setting.responses.flat(self._tissue), np.array([polynomials(tables, c) for c in copies])
        offsets = np.ascontiguousarray(voxel_points(self.pathways.nodes, self.matter.voxel_size)[0].T)
        voxels = (
            np.array([in_blocks(own) for own in copies]),
            offsets,
            self.matter.gradient_rows.start * self.matter.graded,
        )
        pulses = by_pulse(self.pathways.program, self.pathways.transitions, number, slopes)
        return voxels, (values, factors, index, *pulses)

    def shots(self, readouts: slice) -> Shots | None:
        """Of `readouts`, whose pulses must come after those of the last call, or else all is followed again."""
        program, transitions, everything = self.pathways.program, self.pathways.transitions, self.pathways.terms
        own = np.arange(*np.searchsorted(everything.readout, [readouts.start, readouts.stop]))
        if not len(own):
            return None
        terms, (voxels, lookup) = everything[own], self._blocks
        rows = np.append(0, np.cumsum(np.diff(transitions.first[:, 1])[transitions.twin]))
        first, last = np.searchsorted(rows, terms.state[[0, -1]], "right") - 1
        start, held = self._held if first >= self._held[0] else (0, _NOTHING)
        shape, more = (voxels[0].shape[1], self._copies, len(voxels[1])), own[-1] + 1 < len(everything)
        places = transitions.used[transitions.twin[last + more]]
        kept, self._held = held if more else _NOTHING, (0, _NOTHING)
        if more and kept.shape[3] < (width := (4 + 2 * places) * W):
            kept = np.empty((*shape, width), np.float32)
        out = np.zeros((2, len(terms), shape[0] * W), np.complex64)
        row = terms.state - rows[np.searchsorted(rows, terms.state, "right") - 1]
        reading = (
            np.searchsorted(terms.state, rows),
            row,
            np.ascontiguousarray(self._weights(terms)),
            out.view(np.float32),
        )
        follow(program, transitions, voxels, lookup, reading, (start, last + 1), held, kept)
        self._held = (last + 1, kept) if more else (0, _NOTHING)
        even, odd = out[..., : len(self.entries)]
        if self._copies == 1:
            odd *= half_widths(self.matter, self.entries).astype(np.float32)
        weight = np.abs(self.matter.weight[self.entries])
        energies = np.abs(even) ** 2 @ (weight / weight.sum()) * terms.weight.astype(float) ** 2
        return Shots(self.entries, terms, even, odd, energies)


def _in_tiles(voxel: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """An order in which neighbours come together (Morton's), so that a block lies in few cells of a pulse's table."""
    index, code = np.unravel_index(voxel, shape), np.zeros(len(voxel), np.int64)
    for bit in range(max(shape).bit_length()):
        for axis, own in enumerate(index):
            code |= (own >> bit & 1) << (3 * bit + axis)
    return np.argsort(code)
