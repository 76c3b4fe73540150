"""One slab of the object through one epoch: its graph, its pathways, and their amplitudes in each voxel."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numba import njit

from spinloop.parallel import spans, thread_map
from spinloop.simulator.matter import Exponent
from spinloop.simulator.numerics import FAST, distinct, fingerprints, groups
from spinloop.simulator.pathway.graph.epoch import Epoch, Pilot
from spinloop.simulator.pathway.graph.evolution import evolve, integrate, reach
from spinloop.simulator.pathway.graph.growth import grow
from spinloop.simulator.pathway.graph.operators import BUCKETS, W
from spinloop.simulator.pathway.graph.structure import UNITS, Graph, pruned, tiled
from spinloop.simulator.pathway.graph.terms import Terms, evened, expand, reading, smallest
from spinloop.simulator.pathway.graph.visibility import visibilities
from spinloop.simulator.pathway.magnetisation.classes import MARGIN, WIDEST, Classes, Coordinates
from spinloop.simulator.pathway.magnetisation.selection import Selection, Sweep, voxel_points, voxel_weights
from spinloop.simulator.pulses import DIFFUSION, OFF_RESONANCE, R1, R2, Z
from spinloop.simulator.schedule import diffusion_weight

_PROBES = 8  # Half as many serve where T1 and T2 are the same everywhere.
_FEWEST_STATES, _CHEAP_STATES = 12, 48
_MOST_NODES = 3_000_000  # In one graph.
_MOST_STATES = 12_288  # At one pulse.
_MOST_TERMS = 60_000  # Beyond those of three pathways in each readout.
_MOST_POINTS = 4096  # In one voxel.

# Shares of a slab's allowed error. They are independent, and add in squares.
_GRAPH, _PRUNING, _POINTS, _TERMS, _CLASSES = 0.25, 0.25, 0.15, 0.2, 0.3


@dataclass(frozen=True, eq=False)
class Setting:
    """What all slabs of an epoch share. `sweep_of` indexes `sweeps` for each kind of readout."""

    exponent: Exponent
    epoch: Epoch
    pilot: Pilot | None
    selection: Selection
    coordinates: Coordinates
    sweeps: list[Sweep]
    sweep_of: np.ndarray
    first_k: np.ndarray
    tolerance: float


class Slab:
    """Energies and errors are those of the signal, by the model of the spectrum in `visibility`."""

    def __init__(self, setting: Setting, entries: np.ndarray) -> None:
        self.setting, self.entries, self.matter = setting, entries, setting.exponent.matter
        self.nodes, self.epoch = setting.selection.nodes, (setting.pilot or setting).epoch
        self._share = 1.0  # Of the signal's norm, that lies in the pilot.
        weight = np.abs(self.matter.weight[entries])
        self.mass = float(weight.sum(dtype=float))
        size = self.matter.voxel_size
        spins, r2_prime = np.take(self.matter.spins, entries, axis=1), self.matter.r2_prime[entries]
        extremes = np.column_stack([spins.min(axis=1), spins.max(axis=1)])
        width = MARGIN * min(r2_prime.max() / (2 * np.pi), WIDEST)
        extremes[: OFF_RESONANCE + 1] += np.outer([*size / 2, width], [-1, 1])
        # One choice of steps for all classes keeps their amplitudes smooth.
        pulses = setting.exponent.schedule.pulses
        self._steps = [pulses[kind].steps(extremes, setting.tolerance / 20) for kind in self.epoch.kinds]
        length, slowest = np.ptp(extremes[: Z + 1], axis=1), [extremes[R2, 0], r2_prime.min(), 0]
        # Over a period of the grid the spectrum's mean is Σ w² / (Σ w)², which a thin or sparse tissue raises.
        floor = np.divide(size, length, out=np.ones(3), where=length > 0)
        sparse = max(np.sum((weight / self.mass) ** 2) / floor.prod(), 1)
        floor[floor < 0.99] *= sparse ** (1 / max(np.sum(floor < 0.99), 1))
        self.outline = np.array([length, size, setting.selection.band, slowest, np.minimum(floor, 1)])
        # Where the integral across the voxel is known, the model must not count it again.
        self._outline_across = self.outline.copy()
        self._outline_across[1, self.nodes > 1] = 0
        self._outline_across[2] = 0
        self.probes, self.probe_shares = self._pick_probes(weight)
        self.errors: dict[str, float] = {}

    def _pick_probes(self, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The middles of groups of entries that differ in all that matters, and each group's share of the slab."""
        total = np.cumsum(weight, dtype=float)
        sample = np.searchsorted(total, (np.arange(192) + 0.5) / 192 * total[-1])
        slowest = np.argmin(self.matter.spins[R2, self.entries])
        sample = self.entries[np.append(sample, slowest)]
        x = self.setting.coordinates.of(self.matter.spins[:, sample])
        x = x / np.maximum(np.ptp(x, axis=1), 1e-6 * np.abs(x).max(axis=1) + 1e-30)[:, None]
        x[: Z + 1] *= 0.5
        most = max(_PROBES if np.ptp(x[[R1, R2]], axis=1).any() else _PROBES // 2, W // np.prod(self.nodes))
        chosen, distances = [len(sample) - 1], []
        while True:
            distances.append(np.sum((x - x[:, chosen[-1:]]) ** 2, axis=0))
            nearest = np.min(distances, axis=0)
            if len(chosen) == most or nearest.max() < 1e-9:
                break
            chosen.append(int(np.argmax(nearest)))
        cells = groups(np.argmin(distances, axis=0))
        middles = [cell[np.argmin(np.sum((x[:, cell].T - x[:, cell].mean(axis=1)) ** 2, axis=1))] for cell in cells]
        if np.ptp(x[R2]):
            middles[0] = chosen[0]  # The longest T2 has the most pathways.
        return sample[middles], np.array([len(cell) for cell in cells]) / len(sample)

    def _blocks(self, spins: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Blocks of isochromats for `spins` at each point of their voxel, and each pulse's solution for them."""
        tables: dict[tuple[int, ...], tuple[np.ndarray, np.ndarray]] = {}

        def at_points(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """The spins at fewer points, and which of those stands for each isochromat."""
            if tuple(counts) not in tables:
                offsets, _ = voxel_points(counts, self.matter.voxel_size)
                table = np.repeat(spins, offsets.shape[1], axis=1)
                table[: Z + 1] += np.tile(offsets, spins.shape[1])
                index = np.broadcast_to(
                    np.arange(table.shape[1]).reshape(-1, *counts), (spins.shape[1], *nodes)
                ).ravel()
                tables[tuple(counts)] = (
                    table,
                    np.append(index, index[-1:].repeat(-len(index) % W)).reshape(-1, W),
                )
            return tables[tuple(counts)]

        table, index = at_points(nodes)
        isochromats = table[:, index].swapaxes(0, 1).reshape(len(index), -1)
        pulses, kinds = self.setting.exponent.schedule.pulses, self.epoch.kinds
        solved = np.empty((len(isochromats), len(kinds), 12, W), np.float32)
        for i, kind in enumerate(kinds):
            table, index = at_points(np.where(pulses[kind].axes, nodes, 1))
            _lay_out(pulses[kind].solve(table, self._steps[i]), index, solved[:, i])
        return np.ascontiguousarray(isochromats), solved.reshape(len(isochromats), len(kinds), -1)

    @cached_property
    def _probe_blocks(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        isochromats, solved = self._blocks(self.matter.spins[:, self.probes], self.nodes)
        shares = np.outer(self.probe_shares, voxel_points(self.nodes, self.matter.voxel_size)[1]).ravel()
        return isochromats, solved, np.pad(shares, (0, -len(shares) % W)).astype(np.float32).reshape(-1, W)

    def _norm(self, projection: np.ndarray) -> float:
        power = np.sum(projection.reshape(len(projection), -1, W).astype(float) ** 2, axis=1)
        return self.mass * float(np.sqrt(np.sum(power * self._probe_blocks[2])))

    def _grow(self, most: int, floor: float) -> tuple[Graph, np.ndarray, np.ndarray, float]:
        return grow(self.epoch.program, *self._probe_blocks, self.outline, most, floor)

    def _evolve(self, graph: Graph, isochromats: np.ndarray, solved: np.ndarray, projected: bool = False) -> np.ndarray:
        """The amplitudes (state, isochromat), or the projection."""
        amplitudes = np.empty((0 if projected else np.count_nonzero(graph.seen), len(isochromats) * W), np.complex64)
        projection = np.zeros((len(isochromats) if projected else 0, BUCKETS * 2 * W), np.float32)
        program = self.epoch.program
        evolve(program, graph, isochromats, solved, amplitudes, projection)
        return projection if projected else amplitudes

    def _terms(self, graph: Graph) -> Terms:
        setting, program = self.setting, self.epoch.program
        node, side = np.nonzero(graph.seen)
        pulse = np.searchsorted(graph.first, node, "right") - 1
        state, number = expand(np.diff(program.first_window)[pulse])
        window = program.first_window[pulse[state]] + number
        key = (graph.keys[node] * (1 - 2 * side)[:, None])[state]
        weight = self.mass * np.sqrt(visibilities(key, program.windows[window], self._outline_across))
        readout = window + self.epoch.readouts.start
        parts = np.array([len(sweep.mix) for sweep in setting.sweeps])
        row, part = expand(parts[setting.sweep_of[setting.exponent.schedule.readout_kind[readout]]])
        return Terms(readout[row], key[row], part, state[row], weight[row].astype(np.float32))

    def _integrals(self, terms: Terms, nodes: np.ndarray) -> np.ndarray:
        """Weights (term, point) that integrate across the voxel."""
        setting = self.setting
        kind = setting.exponent.schedule.readout_kind[terms.readout]
        k = (terms.key[:, 1:] * UNITS[1:] + setting.first_k[kind]) * (nodes > 1)
        first, index = distinct(fingerprints(k, 1e-5), setting.sweep_of[kind], terms.part)
        weights = np.empty((len(first), np.prod(nodes)), np.complex64)
        for rows in groups(setting.sweep_of[kind[first]]):
            sweep = setting.sweeps[setting.sweep_of[kind[first[rows[0]]]]]
            each = voxel_weights((k[first[rows], None] + sweep.steps).reshape(-1, 3), nodes, self.matter.voxel_size)
            weights[rows] = np.einsum(
                "tm,tmp->tp",
                sweep.mix[terms.part[first[rows]]],
                each.reshape(len(rows), len(sweep.steps), -1),
            )
        return weights[index] * terms.weight[:, None]

    def _diffusion_weights(self, terms: Terms) -> np.ndarray:
        """The b-value from the pulse to the middle sample, which the amplitudes take over from the encoding."""
        schedule = self.setting.exponent.schedule
        kinds, index = np.unique(schedule.readout_kind[terms.readout], return_inverse=True)
        readouts = (schedule.readouts[kind] for kind in kinds)
        middle = np.array([[r.t[len(r.t) // 2], *r.spread[len(r.t) // 2]] for r in readouts if r.spread is not None])[
            index
        ]
        return diffusion_weight(terms.key[:, 1:] * UNITS[1:], middle[:, 0], middle[:, 1:])

    def _amplitudes(
        self,
        graph: Graph,
        terms: Terms,
        spins: np.ndarray,
        nodes: np.ndarray,
        integrals: np.ndarray,
        probing: bool = False,
    ) -> np.ndarray:
        """(class, term): the weighted amplitudes of `spins`, integrated across the voxel."""
        points = integrals.shape[1]
        out = np.empty((spins.shape[1], len(terms)), np.complex64)

        def fill(part: slice) -> None:
            isochromats = self._probe_blocks[:2] if probing else self._blocks(spins[:, part], nodes)
            integrate(self._evolve(graph, *isochromats), terms.state, integrals, out[part])

        bytes_each = points * (8 * np.count_nonzero(graph.seen) + 48 * len(self.epoch.kinds))
        size = (
            max(
                min(2**25 // bytes_each, max(-(-len(out) // 2), 256 // points)) // (step := max(W // points, 1)),
                1,
            )
            * step
        )
        thread_map(fill, spans(len(out), len(out) if probing else size))
        if self.epoch.program.diffusion and len(terms):
            out *= np.exp(-np.outer(spins[DIFFUSION], self._diffusion_weights(terms)))
        return out

    def _probed(self, graph: Graph, terms: Terms, nodes: np.ndarray) -> np.ndarray:
        spins, integrals = self.matter.spins[:, self.probes], self._integrals(terms, nodes)
        amplitudes = self._amplitudes(graph, terms, spins, nodes, integrals, nodes is self.setting.selection.nodes)
        return amplitudes * np.sqrt(self.probe_shares)[:, None]

    def estimate(self) -> tuple[np.ndarray, float]:
        """From a small graph: about the energy in each readout, and a generous bound on the signal's norm."""
        graph, power, projection, _ = self._grow(_FEWEST_STATES, 1e-24)
        energy = graph.seen * power[:, :2]
        graph = pruned(graph, graph.target >= 0, ~smallest(energy, 1e-3 * energy.sum()) & (energy > 0))
        terms = self._terms(graph)
        readouts, pilot = self.epoch.readouts, self.setting.pilot
        if not len(terms):
            return np.zeros(len(self.setting.epoch.program.windows)), 0.0
        # The model counts on the slowest relaxation; the signal has each probe's own.
        window = self.epoch.program.windows[terms.readout - readouts.start]
        tau = np.abs(terms.key[:, 0] * UNITS[0] + window[:, 1:3].mean(axis=1))
        loss = np.outer(
            self.matter.spins[R2, self.probes] - self.outline[3, 0],
            window[:, 3] + np.ptp(window[:, 1:3], axis=1) / 2,
        )
        loss += np.outer(self.matter.r2_prime[self.probes] - self.outline[3, 1], tau)
        energy = np.sum(np.abs(self._probed(graph, terms, self.nodes) * np.exp(-loss)) ** 2, axis=0)
        energies = np.bincount(terms.readout - readouts.start, energy, readouts.stop - readouts.start)
        if pilot:
            self._share = float(np.sqrt((energies.sum() + 1e-300) / (energies[pilot.readout_twin].sum() + 1e-300)))
        return energies[pilot.readout_twin] if pilot else energies, self._norm(projection) / self._share

    def _plan(self, allowed: float, at_most: float) -> Graph:
        """A graph large enough that a larger one changes little, cut down to what reaches the readouts."""
        program = self.epoch.program
        origin = np.zeros((len(program.windows), 4), np.int64)
        centred = program.windows.copy()
        centred[:, 4:] -= np.tile(centred[:, 4:7] + centred[:, 7:], 2) / 2
        # The amplitude that would give the allowed error if it sat at the centre of k-space in every readout.
        faint = allowed / self.mass / np.sqrt(visibilities(origin, centred, self.outline).sum() + 1e-300)
        limit = max(min(_MOST_NODES // len(self.setting.epoch.program.kind), _MOST_STATES), 4 * _FEWEST_STATES)
        most = _FEWEST_STATES
        earlier: tuple[np.ndarray, float] | None = None
        while True:
            graph, power, projection, dropped = self._grow(most, (0.01 * faint) ** 2)
            # The error falls about as the largest amplitude dropped, so the last change tells what is left.
            left = (
                np.inf
                if earlier is None
                else self._norm(projection - earlier[0]) * min(1.5 * (dropped / earlier[1]) ** 0.5, 1)
            )
            self.errors["pathways"] = left if dropped else 0.0
            if self.errors["pathways"] <= _GRAPH * (at_most if most > _CHEAP_STATES else allowed) or most >= limit:
                break
            most, earlier = (4 * most if 8 * most <= limit else limit), (projection, dropped)
        isochromats, solved, shares = self._probe_blocks
        pulse = np.repeat(np.arange(len(program.kind)), np.diff(graph.first))
        names = fingerprints(graph.keys) + fingerprints(program.kind[:, None])[pulse]
        matters = evened(power * reach(program, graph, isochromats, solved, shares), names)
        heard = np.append(self.setting.exponent.schedule.readout_kind[self.epoch.readouts], -1)
        heard = np.where(np.diff(program.first_window) > 0, heard[program.first_window[:-1]], -1)
        energy = evened(graph.seen * power[:, :2], names + 7919 * heard[pulse]) * (graph.seen > 0)
        budget = max(_PRUNING * allowed, self.errors["pathways"] / 2) / self.mass
        read = ~smallest(energy, budget**2 / 2) & (energy > 0)
        for caution in 10.0 ** np.arange(-0.5, -6, -0.75):
            small = pruned(graph, ~smallest(matters, budget**2 * caution), read)
            self.errors["pruning"] = self._norm(self._evolve(small, isochromats, solved, projected=True) - projection)
            if self.errors["pruning"] <= 1.1 * budget * self.mass:
                break
        return small

    def solve(self, allowed: float, at_most: float) -> tuple[Terms, Classes] | None:
        """The terms that matter and their classes, with an error of about `allowed` in all.

        A graph that has grown costly is held only to `at_most`.
        """
        pilot = self.setting.pilot
        self.nodes, self.epoch = self.setting.selection.nodes, (pilot or self.setting).epoch
        chosen = self._choose(allowed * self._share, at_most * self._share)
        self.errors = {cause: error / self._share for cause, error in self.errors.items()}
        if chosen is None:
            return None
        graph, terms = chosen
        if pilot:
            self.epoch, graph, names = self.setting.epoch, tiled(graph, pilot.twin), self._names(terms)
            terms = self._terms(graph)
            graph, terms = reading(graph, terms[np.isin(self._names(terms), names)])
        return terms, self._classes(graph, terms, _CLASSES * max(allowed, self.errors["pathways"]))

    def _names(self, terms: Terms) -> np.ndarray:
        """Equal for a pathway in all the frames in which it recurs."""
        schedule = self.setting.exponent.schedule
        kinds = schedule.readout_kind[terms.readout], schedule.pulse_kind[schedule.readout_pulse[terms.readout]]
        return fingerprints(np.column_stack([terms.key, terms.part, *kinds]))

    def _choose(self, allowed: float, at_most: float) -> tuple[Graph, Terms] | None:
        """Set the points across a voxel, and find the terms that matter and the graph that leads to them."""
        self.errors = {}
        graph = self._plan(allowed, at_most)
        # Where the graph cannot reach the tolerance, nothing is gained by holding the rest to it.
        allowed = max(allowed, self.errors["pathways"])
        terms = self._terms(graph)
        if not len(terms):
            return None
        amplitudes = self._probed(graph, terms, self.nodes)
        while np.prod(self.nodes) > 1:
            finer = np.where(self.nodes > 1, np.ceil(1.3 * self.nodes + 1), 1).astype(int)
            better = self._probed(graph, terms, finer)
            self.errors["profile"] = float(np.linalg.norm(better - amplitudes))
            if (
                self.errors["profile"] <= max(_POINTS * allowed, 3e-6 * np.linalg.norm(better))
                or np.prod(finer) > _MOST_POINTS
            ):
                break
            self.nodes, amplitudes = finer, better
        del self._probe_blocks
        energy = np.sum(np.abs(amplitudes) ** 2, axis=0)
        kept = ~smallest(evened(energy[:, None], self._names(terms))[:, 0], (_TERMS * allowed) ** 2)
        most = _MOST_TERMS * len(self.epoch.program.windows) // len(self.setting.epoch.program.windows)
        kept[np.argsort(-energy)[most + 3 * len(np.unique(terms.readout * 64 + terms.part)) :]] = False
        self.errors["terms"] = float(np.sqrt(energy[~kept].sum()))
        return reading(graph, terms[kept]) if kept.any() else None

    def _classes(self, graph: Graph, terms: Terms, allowed: float) -> Classes:
        classes = Classes(self.matter, self.entries, self.setting.coordinates, allowed)
        integrals = self._integrals(terms, self.nodes)
        while (spins := classes.wanted) is not None:
            classes.take(self._amplitudes(graph, terms, spins, self.nodes, integrals))
        self.errors["classes"] = classes.error
        return classes


@njit(**FAST)
def _lay_out(rows: np.ndarray, index: np.ndarray, out: np.ndarray) -> None:
    for block in range(len(index)):
        for row in range(len(rows)):
            for i in range(W):
                out[block, row, i] = rows[row, index[block, i]]
