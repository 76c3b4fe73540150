"""The magnetisation of a moving subject: every voxel is followed through every pulse, a few shots at a time.

No pose recurs, so there are no classes to share. The graph is that of the scanner's moments. A pose only moves each
isochromat in the pulses' tables, and adds to its phase what the turned gradients differ by.
"""

from dataclasses import dataclass

import numpy as np
from numba import njit

from spinloop.simulator.numerics import BARE, FAST
from spinloop.simulator.pathway import budget
from spinloop.simulator.pathway.graph.operators import W, prepare, workspace
from spinloop.simulator.pathway.graph.structure import Program
from spinloop.simulator.pathway.graph.terms import Terms
from spinloop.simulator.pathway.graph.transitions import Transitions, play
from spinloop.simulator.pathway.magnetisation.amplitudes import Pathways, amplitudes_of, diffusion_weights
from spinloop.simulator.pathway.magnetisation.classes import WIDEST
from spinloop.simulator.pathway.magnetisation.moments import Moments
from spinloop.simulator.pathway.magnetisation.responses import at_points, in_blocks, polynomials
from spinloop.simulator.pathway.magnetisation.slab import Slab
from spinloop.simulator.pathway.magnetisation.tables import MOST_POLYNOMIALS, PADDED, find_cells, look_up
from spinloop.simulator.pulses import DIFFUSION, OFF_RESONANCE

# The analytic continuation to Δf ∓ i w, from three values at Δf and Δf ± w: its even part and its odd part.
_SIDES, _EVEN, _ODD = np.array([0, 1, -1]), np.array([2, -0.5, -0.5]), np.array([0, 0.5, -0.5])
_FIRST_MZ_ROW = 10
_UNKNOWN, _FAR = -1e30, -2e30  # In place of the slope of a block's last solution: none yet, or one far off the slice.


@dataclass(frozen=True, eq=False)
class Shots:
    """The `terms` of some readouts in the slab `entries`: (term, entry) `even` ∓ i `odd`, for τ above and below 0.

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
        self.pathways = pathways[np.argsort(pathways.terms.readout, kind="stable")]
        self._tissue, self._points = int(self.matter.tissue[self.entries[0]]), int(np.prod(pathways.nodes))
        self._copies = 1
        if self.matter.r2_prime[self.entries].any():
            self._copies = 3 if (error := self._line_error(slab)) > budget.LINE_WIDTH * allowed else 1
            slab.errors["line"] = error if self._copies == 1 else 0.0
        transitions = pathways.transitions
        self._rows = np.concatenate([[0], np.cumsum(np.diff(transitions.first[:, 1]))])
        tipping = np.append(0, np.cumsum(transitions.products[:, 2] < _FIRST_MZ_ROW))
        self._only_mz = np.diff(tipping[transitions.first[:, 0]]) == 0
        self._held, self._next = np.zeros((0, 0), np.float32), 0

    def _width(self, entries: np.ndarray) -> np.ndarray:
        return np.minimum(self.matter.r2_prime[entries] / (2 * np.pi), WIDEST)

    def _across_line(self, entries: np.ndarray, copies: int) -> np.ndarray:
        spins = np.repeat(np.take(self.matter.spins, entries, axis=1), copies, axis=1)
        spins[OFF_RESONANCE] += np.outer(self._width(entries), _SIDES[:copies]).ravel()
        return spins

    def _line_error(self, slab: Slab) -> float:
        """What is lost on the probes by taking a change of Δf as a shift through the slice."""
        setting, pathways, voxel = self.setting, self.pathways, self.setting.voxel
        assert isinstance(voxel, Moments)
        three = amplitudes_of(setting, pathways, self._across_line(slab.probes, 3), slab.blocks)
        three = three.reshape(len(slab.probes), 3, -1)
        weights = voxel.weights_per_hertz(pathways.terms, pathways.nodes)
        odd = amplitudes_of(setting, pathways, self._across_line(slab.probes, 1), slab.blocks, weights=weights)
        misses = np.abs(_EVEN @ three - three[:, 0]) ** 2
        misses += np.abs(_ODD @ three - odd * self._width(slab.probes)[:, None]) ** 2
        return float(np.sqrt(slab.probe_shares @ misses.sum(axis=1)))

    def _weights(self, terms: Terms) -> np.ndarray:
        """(2, term, isochromat of a voxel) for the even and the odd part. With one copy the latter is per Hz."""
        voxel, nodes = self.setting.voxel, self.pathways.nodes
        assert isinstance(voxel, Moments)
        plain = voxel.weights(terms, nodes).real
        if self._copies == 1:
            return np.array([plain, voxel.weights_per_hertz(terms, nodes).real])
        return np.array([np.kron(_EVEN, plain), np.kron(_ODD, plain)], np.float32)

    def shots(self, readouts: slice) -> Shots | None:
        """Of `readouts`, whose pulses must come after those of the last call, or else all is followed again."""
        program, transitions, everything = self.pathways.program, self.pathways.transitions, self.pathways.terms
        own = np.arange(*np.searchsorted(everything.readout, [readouts.start, readouts.stop]))
        if not len(own):
            return None
        terms = everything[own]
        first, last = np.searchsorted(self._rows, [terms.state.min(), terms.state.max()], "right") - 1
        table = at_points(self.matter, self._across_line(self.entries, self._copies), self.pathways.nodes)
        isochromats, groups = in_blocks(table), self.setting.responses.groups
        if not len(self._held) or first < self._next:
            self._held, self._next = transitions.relaxed(len(isochromats)), 0
        tables = [group.tables[self._tissue] for group in groups]
        kinds = len(self.setting.epoch.kinds)
        number, slopes = np.empty(kinds, np.int64), np.empty((kinds, 5))
        for i, group in enumerate(groups):
            number[group.kinds], slopes[group.kinds] = i, tables[i].cells(group.slopes)
        counts = np.array([own.values.shape[1] for own in tables])
        sizes = np.array([own.values.size for own in tables])
        index = np.column_stack(
            [np.cumsum(sizes) - sizes, np.cumsum(counts) - counts, counts, [t.loud for t in tables]]
        )
        values = np.concatenate([own.values.ravel() for own in tables])
        lookup = values, np.hstack([polynomials(own, table) for own in tables]), index, number, slopes, self._only_mz
        amplitudes = np.empty((self._rows[last + 1] - self._rows[first], len(isochromats) * W), np.complex64)
        _, _, m, _, work = workspace(0)
        room = transitions.relaxed(2), np.zeros((len(tables), 12 * W), np.float32), np.empty((len(tables), 5))
        scratch = *room, m, work, np.empty(W), np.empty(PADDED + 4 * MOST_POLYNOMIALS, np.float32)
        passed = np.empty((np.diff(self._rows).max(), 2 * W), np.float32)
        span = self._next, first, last + 1
        _follow(
            program, transitions, isochromats, lookup, self._held, span, scratch, passed, amplitudes.view(np.float32)
        )
        self._next = last + 1
        even, odd = out = np.empty((2, len(terms), len(self.entries)), np.complex64)
        _integrate(amplitudes, terms.state - self._rows[first], self._weights(terms), out)
        if self._copies == 1:
            odd *= self._width(self.entries).astype(np.float32)
        if program.diffusion:
            out *= np.exp(-np.outer(diffusion_weights(self.setting, terms), self.matter.spins[DIFFUSION, self.entries]))
        weight = np.abs(self.matter.weight[self.entries])
        energies = np.abs(even) ** 2 @ (weight / weight.sum()) * terms.weight.astype(float) ** 2
        return Shots(self.entries, terms, even, odd, energies)


@njit(**BARE)
def _follow(
    program: Program,
    transitions: Transitions,
    isochromats: np.ndarray,
    lookup: tuple,
    held: np.ndarray,
    span: tuple,
    scratch: tuple,
    passed: np.ndarray,
    amplitudes: np.ndarray,
) -> None:
    """Take `held` from the first pulse of `span` up to the third, and keep the amplitudes from the second on."""
    values, factors, index, table_of, slopes, only_mz = lookup
    states, solved, known, m, work, cells, weights = scratch
    for block in range(len(isochromats)):
        now, after, row, own = states[0], states[1], 0, isochromats[block]
        for i in range(len(now)):
            now[i] = held[block, i]
        for table in range(len(known)):
            known[table, 4] = _UNKNOWN
        for p in range(span[0], span[2]):
            table, slope = table_of[program.kind[p]], slopes[program.kind[p]]
            same = True
            for i in range(5):
                same &= known[table, i] == slope[i]
            if not same:
                low, high = find_cells(slope, own, cells)
                far = only_mz[p] and (high < index[table, 3] - 1 or low > index[table, 4] + 1)
                if not (far and known[table, 4] == _FAR):
                    columns = factors[block * W : (block + 1) * W, index[table, 1] : index[table, 1] + index[table, 2]]
                    look_up(values[index[table, 0] :], columns, cells, weights, solved[table])
                    for i in range(5):
                        known[table, i] = _FAR if far else slope[i]
            prepare(program, p, own, solved[table], m, work)
            if p < span[1]:
                play(program, transitions, p, own, m, now, after, passed, 0, 0)
            else:
                row = play(program, transitions, p, own, m, now, after, amplitudes, row, block * W)
            now, after = after, now
        for i in range(len(now)):
            held[block, i] = now[i]


@njit(**FAST)
def _integrate(amplitudes: np.ndarray, state: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    points = weights.shape[2]
    for term in range(len(state)):
        row, a, b = amplitudes[state[term]].view(np.float32), weights[0, term], weights[1, term]
        even, odd = out[0, term].view(np.float32), out[1, term].view(np.float32)
        for entry in range(out.shape[2]):
            er = ei = orr = oi = np.float32(0)
            for point in range(points):
                real, imag = (
                    row[np.uint64(2 * (entry * points + point))],
                    row[np.uint64(2 * (entry * points + point) + 1)],
                )
                er, ei, orr, oi = (
                    er + a[point] * real,
                    ei + a[point] * imag,
                    orr + b[point] * real,
                    oi + b[point] * imag,
                )
            even[2 * entry], even[2 * entry + 1], odd[2 * entry], odd[2 * entry + 1] = er, ei, orr, oi
