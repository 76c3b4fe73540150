"""The magnetisation of a moving subject: every voxel is followed through every pulse, a few shots at a time.

No pose recurs, so there are no classes to share. The graph is that of the scanner's moments. A pose only moves each
isochromat in the pulses' tables, and adds to its phase what the turned gradients differ by.
"""

from dataclasses import dataclass, replace

import numpy as np
from numba import njit

from spinloop.simulator.numerics import BARE, FAST, columns, copy_to, distinct
from spinloop.simulator.pathway import budget
from spinloop.simulator.pathway.graph.operators import W, prepare, prepare_mz, workspace
from spinloop.simulator.pathway.graph.structure import Program
from spinloop.simulator.pathway.graph.terms import Terms
from spinloop.simulator.pathway.graph.transitions import Transitions, play
from spinloop.simulator.pathway.magnetisation.amplitudes import Pathways, amplitudes_of
from spinloop.simulator.pathway.magnetisation.classes import WIDEST
from spinloop.simulator.pathway.magnetisation.quadrature import voxel_points
from spinloop.simulator.pathway.magnetisation.responses import in_blocks, polynomials
from spinloop.simulator.pathway.magnetisation.slab import Slab
from spinloop.simulator.pathway.magnetisation.tables import ROOM, find_cells, look_up
from spinloop.simulator.pulses import OFF_RESONANCE
from spinloop.simulator.vectors import WIDTH, load, spread, store

# The analytic continuation to Δf ∓ i w, from three values at Δf and Δf ± w: its even part and its odd part.
_SIDES, _EVEN, _ODD = np.array([0, 1, -1]), np.array([2, -0.5, -0.5]), np.array([0, 0.5, -0.5])
_NOTHING = np.zeros((0, 0, 0, 0), np.float32)
_UNKNOWN, _FAR = -1e30, -2e30  # In place of the slope of a block's last solution: none yet, or one far off the slice.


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
        self.setting, self.entries, self.matter = slab.setting, slab.entries, slab.matter
        # A part of a state is the same in all readouts after its pulse, so it is kept once, for the first of them.
        terms, schedule = pathways.terms, self.setting.exponent.schedule
        first, index = distinct(terms.state, terms.part)
        readout = np.searchsorted(schedule.readout_pulse, schedule.readout_pulse[terms.readout[first]])
        weight = np.sqrt(np.bincount(index, terms.weight.astype(float) ** 2)).astype(np.float32)
        terms = replace(terms[first], readout=np.maximum(readout, self.setting.epoch.readouts.start), weight=weight)
        self.pathways = replace(pathways, terms=terms[np.argsort(terms.state, kind="stable")])
        self._tissue = int(self.matter.tissue[self.entries[0]])
        self._copies = 1
        if self.matter.r2_prime[self.entries].any():
            self._copies = 3 if (error := self._line_error(slab)) > budget.LINE_WIDTH * allowed else 1
            slab.errors["line"] = error if self._copies == 1 else 0.0
        self._held = 0, _NOTHING

    def _width(self, entries: np.ndarray) -> np.ndarray:
        return np.minimum(self.matter.r2_prime[entries] / (2 * np.pi), WIDEST)

    def _across_line(self, entries: np.ndarray, copies: int) -> np.ndarray:
        spins = np.repeat(columns(self.matter.spins, entries), copies, axis=1)
        spins[OFF_RESONANCE] += np.outer(self._width(entries), _SIDES[:copies]).ravel()
        return spins

    def _line_error(self, slab: Slab) -> float:
        """What is lost on the probes by taking a change of Δf as a shift through the slice."""
        setting, pathways, voxel = self.setting, self.pathways, self.setting.moments
        three = amplitudes_of(setting, pathways, self._across_line(slab.probes, 3), slab.blocks)
        three = three.reshape(len(slab.probes), 3, -1)
        weights = voxel.weights_per_hertz(pathways.terms, pathways.nodes)
        odd = amplitudes_of(setting, pathways, self._across_line(slab.probes, 1), slab.blocks, weights=weights)
        misses = np.abs(_EVEN @ three - three[:, 0]) ** 2
        misses += np.abs(_ODD @ three - odd * self._width(slab.probes)[:, None]) ** 2
        return float(np.sqrt(slab.probe_shares @ misses.sum(axis=1)))

    def _weights(self, terms: Terms) -> np.ndarray:
        """(copy, point, term, 2) for the even and the odd part. With one copy the latter is per Hz."""
        voxel, nodes = self.setting.moments, self.pathways.nodes
        plain = voxel.weights(terms, nodes).real.T
        if self._copies == 1:
            return np.stack([plain, voxel.weights_per_hertz(terms, nodes).real.T], axis=-1)[None]
        return (plain[..., None] * np.column_stack([_EVEN, _ODD])[:, None, None]).astype(np.float32)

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
        values, factors = np.concatenate([t.values.ravel() for t in tables]), [polynomials(tables, c) for c in copies]
        offsets = np.ascontiguousarray(voxel_points(self.pathways.nodes, self.matter.voxel_size)[0].T)
        voxels = (
            np.array([in_blocks(own) for own in copies]),
            offsets,
            self.matter.gradient_rows.start * self.matter.graded,
        )
        return voxels, (values, np.reshape(factors, (self._copies, -1)), index, number, slopes)

    def shots(self, readouts: slice) -> Shots | None:
        """Of `readouts`, whose pulses must come after those of the last call, or else all is followed again."""
        program, transitions, everything = self.pathways.program, self.pathways.transitions, self.pathways.terms
        own = np.arange(*np.searchsorted(everything.readout, [readouts.start, readouts.stop]))
        if not len(own):
            return None
        terms, (voxels, lookup) = everything[own], self._blocks()
        first, last = np.searchsorted(transitions.first[:, 1], terms.state[[0, -1]], "right") - 1
        start, held = self._held if first >= self._held[0] else (0, _NOTHING)
        shape, more = (voxels[0].shape[1], self._copies, len(voxels[1])), own[-1] + 1 < len(everything)
        kept = np.empty((*shape, (4 + 2 * transitions.used[last + 1]) * W), np.float32) if more else _NOTHING
        out = np.zeros((2, len(terms), shape[0] * W), np.complex64)
        by_pulse = np.searchsorted(terms.state, transitions.first[:, 1])
        reading = by_pulse, terms.state, self._weights(terms), out.view(np.float32)
        _follow(program, transitions, voxels, lookup, reading, (start, last + 1), held, kept, workspace(0)[4])
        self._held = (last + 1, kept) if more else (0, _NOTHING)
        even, odd = out[..., : len(self.entries)]
        if self._copies == 1:
            odd *= self._width(self.entries).astype(np.float32)
        weight = np.abs(self.matter.weight[self.entries])
        energies = np.abs(even) ** 2 @ (weight / weight.sum()) * terms.weight.astype(float) ** 2
        return Shots(self.entries, terms, even, odd, energies)


@njit(**FAST)
def _follow(
    program: Program,
    transitions: Transitions,
    voxels: tuple,
    lookup: tuple,
    reading: tuple,
    span: tuple,
    held: np.ndarray,
    kept: np.ndarray,
    work: tuple,
) -> None:
    """Take each point of each block of voxels through the pulses of `span`, from what is `held` to what is `kept`."""
    (centres, offsets, gradient_row), (values, factors, index, table_of, slopes) = voxels, lookup
    by_pulse, state, weights, out = reading
    states, own = np.zeros((2, 2 * W * transitions.places), np.float32), np.empty(centres.shape[2])
    m, rows = np.zeros(14 * W, np.float32), np.empty((transitions.places, 2 * W), np.float32)
    solved, known = np.zeros((len(index), 12 * W), np.float32), np.empty((len(index), 5))
    scratch = states, m, rows, solved, known, np.empty(W), np.empty(ROOM, np.float32), work
    states[:, :W], stride = 1, index[-1, 1] + index[-1, 2]
    for block in range(centres.shape[1]):
        for copy in range(len(centres)):
            for point in range(len(offsets)):
                copy_to(centres[copy, block], own)
                for axis in range(3):
                    for i in range(W):
                        own[axis * W + i] += offsets[point, axis]
                    for i in range(W if gradient_row else 0):
                        own[OFF_RESONANCE * W + i] += offsets[point, axis] * own[(gradient_row + axis) * W + i]
                if len(held):
                    before = held[block, copy, point]
                    copy_to(before, m[: 2 * W])
                    copy_to(before[2 * W :], m[10 * W : 12 * W])
                    copy_to(before[4 * W :], states[0, : len(before) - 4 * W])
                else:
                    states[0, 2 * W :], states[0, 2 * W : 3 * W] = 0, 1
                tables = values, factors[copy, block * W * stride :], index, table_of, slopes
                into = by_pulse, state, weights[copy, point], out, 2 * W * block
                now = _through(program, transitions, own, tables, into, span, scratch)
                if len(kept):
                    after = kept[block, copy, point]
                    copy_to(m, after[: 2 * W])
                    copy_to(m[10 * W :], after[2 * W : 4 * W])
                    copy_to(states[now], after[4 * W :])


@njit(**BARE)
def _through(
    program: Program, transitions: Transitions, own: np.ndarray, tables: tuple, into: tuple, span: tuple, scratch: tuple
) -> int:
    """One block of isochromats, from the first of the two sets of states. Returns the set that they end in."""
    values, factors, index, table_of, slopes = tables
    by_pulse, state, weights, out, column = into
    states, m, rows, solved, known, cells, room, work = scratch
    timing, stride, now = (program.phase, program.gap, program.drifts), index[-1, 1] + index[-1, 2], 0
    for table in range(len(known)):
        known[table, 4] = _UNKNOWN
    for p in range(span[0], span[1]):
        table, slope, same = table_of[program.kind[p]], slopes[program.kind[p]], True
        for i in range(5):
            same &= known[table, i] == slope[i]
        if not same:
            low, high = find_cells(slope, own, cells)
            far = transitions.longitudinal[p] and (high < index[table, 3] - 1 or low > index[table, 4] + 1)
            if not (far and known[table, 4] == _FAR):
                start, first, count = index[table, 0], index[table, 1], index[table, 2]
                look_up(values[start:], factors[first:], stride, count, cells, room, solved[table])
                for i in range(5):
                    known[table, i] = _FAR if far else slope[i]
        pending = p > 0 and transitions.idle[p - 1]
        if transitions.longitudinal[p]:
            prepare_mz(program.gap[p - 1] if p else 0.0, own, solved[table], m, work[1], pending)
        else:
            prepare(timing, p, own, solved[table], m, work, pending)
        play(program, transitions, p, own, m, states[now], states[1 - now], rows, 0, 0)
        now = now if transitions.idle[p] else 1 - now
        for term in range(by_pulse[p], by_pulse[p + 1]):
            row = rows[state[term] - transitions.first[p, 1]]
            for half in range(2):
                sums, weight = out[half, term], spread(weights[term, half])
                for i in range(0, 2 * W, WIDTH):
                    store(sums, column + i, load(sums, column + i) + weight * load(row, i))
    return now
