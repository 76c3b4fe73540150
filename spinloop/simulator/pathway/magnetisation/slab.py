"""One slab of the object through one epoch: which pathways matter in it, judged on a few of its voxels."""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from spinloop.simulator.numerics import distinct, fingerprints
from spinloop.simulator.pathway import budget
from spinloop.simulator.pathway.graph.epoch import Epoch
from spinloop.simulator.pathway.graph.growth import grow
from spinloop.simulator.pathway.graph.importance import reach
from spinloop.simulator.pathway.graph.operators import W
from spinloop.simulator.pathway.graph.structure import UNITS, Graph, folded, pruned
from spinloop.simulator.pathway.graph.terms import Terms, evened, expand, reading, sampled, smallest
from spinloop.simulator.pathway.graph.transitions import Transitions, evolve, listed, projected
from spinloop.simulator.pathway.graph.visibility import visibilities
from spinloop.simulator.pathway.magnetisation.amplitudes import Pathways, amplitudes_of
from spinloop.simulator.pathway.magnetisation.pile_up import pile_up
from spinloop.simulator.pathway.magnetisation.probes import (
    gradient_range,
    off_centre,
    outline_of,
    probes_of,
    without_voxel,
)
from spinloop.simulator.pathway.magnetisation.quadrature import voxel_points
from spinloop.simulator.pathway.magnetisation.responses import extremes
from spinloop.simulator.pathway.magnetisation.setting import Setting
from spinloop.simulator.pulses import DIFFUSION, R2

_FEWEST_STATES, _CHEAP_STATES = 12, 48
_MOST_NODES = 3_000_000  # In one graph.
_MOST_STATES = 12_288  # At one pulse.
_MOST_TERMS = 60_000  # Beyond those of three pathways in each readout.
_CHEAP_TERMS = 0.5  # Of those.
_JUDGED_STATES = 1500  # On which the number of points across a voxel is tried.
_MOST_POINTS, _MOST_ALONG = 4096, 60  # In one voxel, and along one of its axes.
# Two graphs may lack the same echoes, and agree. So the error counts as this many times the largest amplitude dropped
# at least. On spoiled gradient echoes, EPI and multiband it is 1 to 20 times.
_PLATEAU = 3.0
_ROUNDING = 3e-6  # Of the amplitudes, in single precision.
_STRONG = 0.5  # A pulse that passes this share on may leave nothing behind, from which `passed` is judged.
_CAUTIONS = 10.0 ** np.arange(
    -0.5, -6, -0.75
)  # Pruned states may add in phase, so less is pruned until the error fits.


@dataclass(frozen=True, eq=False)
class _Grown:
    """What `grow` returns."""

    graph: Graph
    power: np.ndarray
    projection: np.ndarray
    dropped: float


class Slab:
    """Energies and errors are those of the signal, by the model of the spectrum in `visibility`."""

    def __init__(self, setting: Setting, entries: np.ndarray) -> None:
        self.setting, self.entries, self.matter = setting, entries, setting.exponent.matter
        self.tissue = int(self.matter.tissue[entries[0]])
        self._pilot = setting.pilots.get(self.tissue)
        self.epoch, self._whole = (self._felt(own.epoch) for own in (self._pilot or setting, setting))
        self.share, self._own = 1.0, 0.0  # Of the signal's norm, the share in the pilot, and that part itself.
        self.overflow, self._effort = 0.0, 1
        self.eased = 0.0  # The error that it may have in a step that has grown costly, as steps do beside air.
        self.mass = float(np.abs(self.matter.weight[entries]).sum(dtype=float))
        self.box = extremes(self.matter, entries)
        self.blocks = setting.pilot_responses[self.tissue].solver(self.tissue, self.box)
        self._gradients = gradient_range(self.matter, entries)
        self.outline = outline_of(setting, entries, self.box)
        self._outline_across = without_voxel(self.outline, setting.selection)
        self.probes, self.probe_shares = probes_of(setting, entries)
        self._spins = off_centre(self.matter, self.probes)
        self.pile_up = 1.0  # The factor by which its faint pathways are stronger together than in squares.
        self.rough: tuple[Terms, np.ndarray, np.ndarray] | None = None
        self.in_pilot: Pathways | None = None
        self.errors: dict[str, float] = {}

    def _felt(self, epoch: Epoch) -> Epoch:
        """Without diffusion if the slab has none, which saves most of the work."""
        diffuses = bool(self.matter.spins[DIFFUSION, self.entries].any())
        return replace(epoch, program=epoch.program._replace(diffusion=diffuses and epoch.program.diffusion))

    def stand_in(self, number: int) -> int:
        """The readout of its pilot that stands for the epoch's readout of this `number`."""
        return int(self.epoch.heard[self._pilot.readout_twin[number] if self._pilot else number])

    def _probe_blocks(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The probes' isochromats, the pulses' solutions for them, and their shares of the slab."""
        nodes = self.setting.selection.nodes
        shares = np.outer(self.probe_shares, voxel_points(nodes, self.matter.voxel_size)[1]).ravel()
        padded = np.pad(shares, (0, -len(shares) % W)).astype(np.float32).reshape(-1, W)
        return *self.blocks(self._spins, nodes), padded

    def _norm(self, projection: np.ndarray, shares: np.ndarray) -> float:
        power = np.sum(projection.reshape(len(projection), -1, W).astype(float) ** 2, axis=1)
        return self.mass * float(np.sqrt(np.sum(power * shares)))

    def pathways(
        self, transitions: Transitions, nodes: np.ndarray, whole: bool = False, counts: np.ndarray | None = None
    ) -> Pathways:
        """All terms of the states that `transitions` reads, in the pilot or in the `whole` epoch.

        Of a sample of those states, each `counts` for so many.
        """
        epoch, (pulse, key) = self._whole if whole else self.epoch, transitions.pathways()
        state, number = expand(np.diff(epoch.program.first_window)[pulse] * (1 if counts is None else counts > 0))
        window, key = epoch.program.first_window[pulse[state]] + number, key[state]
        weight = self.mass * np.sqrt(visibilities(key, epoch.program.windows[window], self._outline_across))
        weight *= 1 if counts is None else np.sqrt(counts[state])
        row, part, bound = self.setting.voxel.parts(epoch.heard[window], key, nodes, self._gradients)
        weight = (weight[row] * bound).astype(np.float32)
        terms = Terms(epoch.heard[window[row]], key[row], part, state[row], weight)
        return Pathways(epoch.program, transitions, terms, nodes)

    def probed(self, pathways: Pathways, blocks: tuple[np.ndarray, ...] | None = None) -> np.ndarray:
        """(probe, term), whose norm is that of the signal."""
        solver = self.blocks if blocks is None else lambda *_: blocks[:2]
        amplitudes = amplitudes_of(self.setting, pathways, self._spins, solver, blocks is not None)
        return amplitudes * np.sqrt(self.probe_shares, dtype=np.float32)[:, None]

    def estimate(self) -> tuple[np.ndarray, float]:
        """From a small graph: about the energy in each readout, and a generous bound on the signal's norm.

        It sets `rough`: that graph's terms, with their mean amplitudes and their energies; and `overflow`: the
        magnetisation of the strongest state that it had no room for.
        """
        program, pilot, blocks = self.epoch.program, self._pilot, self._probe_blocks()
        grown = _Grown(*grow(program, *blocks, self.outline, _FEWEST_STATES, 1e-24))
        energy, self.overflow = grown.graph.seen * grown.power[:, :2], self.mass * grown.dropped**0.5
        graph = pruned(grown.graph, grown.graph.target >= 0, ~smallest(energy, 1e-3 * energy.sum()) & (energy > 0))
        pathways = self.pathways(listed(graph, program.diffusion), self.setting.selection.nodes)
        energies = self._energies(pathways.terms, self.probed(pathways, blocks))
        self._own = float(np.sqrt(energies.sum()))
        if pilot and self.setting.moving:  # A slab may be bright in one pose, and err in all.
            self.share = float(np.sqrt(len(energies) / len(pilot.readout_twin)))
        elif pilot:
            self.share = float(np.sqrt((energies.sum() + 1e-300) / (energies[pilot.readout_twin].sum() + 1e-300)))
        bound = self._norm(grown.projection, blocks[2]) / self.share
        return energies[pilot.readout_twin] if pilot else energies, bound

    def _energies(self, terms: Terms, amplitudes: np.ndarray) -> np.ndarray:
        """In each readout. The model counts on the slowest relaxation; the signal has each probe's own."""
        number = np.searchsorted(self.epoch.heard, terms.readout)
        window = self.epoch.program.windows[number]
        tau = np.abs(terms.key[:, 0] * UNITS[0] + window[:, 1:3].mean(axis=1))
        since = window[:, 3] + np.ptp(window[:, 1:3], axis=1) / 2
        loss = np.outer(self.matter.spins[R2, self.probes] - self.outline[3, 0], since)
        loss += np.outer(self.matter.r2_prime[self.probes] - self.outline[3, 1], tau)
        energy = np.sum(np.abs(amplitudes * np.exp(-loss)) ** 2, axis=0)
        self.rough = terms, np.sqrt(self.probe_shares) @ amplitudes / np.maximum(terms.weight, 1e-30), energy
        return np.bincount(number, energy, len(self.epoch.heard)).astype(float)

    def _grown(self, blocks: tuple[np.ndarray, np.ndarray, np.ndarray], allowed: float, at_most: float) -> _Grown:
        """A graph large enough that a larger one changes little."""
        program = self.epoch.program
        origin, centred = np.zeros((len(program.windows), 4), np.int64), program.windows.copy()
        centred[:, 4:] -= np.tile(centred[:, 4:7] + centred[:, 7:], 2) / 2
        # The amplitude that would give the allowed error if it sat at the centre of k-space in every readout.
        faint = allowed / self.mass / np.sqrt(visibilities(origin, centred, self.outline).sum() + 1e-300)
        limit = max(min(_MOST_NODES // len(self.setting.epoch.program.kind), _MOST_STATES), 4 * _FEWEST_STATES)
        limit *= self._effort
        most, earlier = _FEWEST_STATES, None
        while True:
            grown = _Grown(*grow(program, *blocks, self.outline, most, (0.01 * faint) ** 2))
            left = np.inf
            if earlier:
                # The error falls about as the largest amplitude dropped, so the last change tells what is left.
                change = self._norm(grown.projection - earlier.projection, blocks[2])
                left = change * min(1.5 * (grown.dropped / earlier.dropped) ** 0.5, 1)
                left = max(left, _PLATEAU * grown.dropped**0.5 * self._own)
            self.errors["pathways"] = left if grown.dropped else 0.0
            if (
                self.errors["pathways"] <= budget.GRAPH * (at_most if most > _CHEAP_STATES else allowed)
                or most >= limit
            ):
                return grown
            most, earlier = (4 * most if 8 * most <= limit else limit), grown

    def graph_error(self, effort: int) -> float:
        """The error of the largest graph that this `effort` allows."""
        trial = copy(self)
        trial.errors, trial._effort = {}, effort
        trial._grown(self._probe_blocks(), budget.GRAPH * self.errors["pathways"] * self.share, 0.0)
        return trial.errors["pathways"] / self.share

    def _pruned(self, blocks: tuple[np.ndarray, np.ndarray, np.ndarray], grown: _Grown, allowed: float) -> Graph:
        """The part of a graph that reaches the readouts."""
        program, graph = self.epoch.program, grown.graph
        pulse = np.repeat(np.arange(len(program.kind)), np.diff(graph.first))
        names = fingerprints(graph.keys) + fingerprints(program.kind[:, None])[pulse]
        importance = reach(program, graph, *blocks)
        matters = evened(grown.power * importance, names)
        # What a pulse passes between the states of a node goes with the square of its flip.
        flips = np.einsum("bkri,bi->k", blocks[1].reshape(*blocks[1].shape[:2], 12, W)[:, :, 2:6] ** 2, blocks[2])
        passed = np.einsum("ns,ns->n", importance, grown.power @ (1 - np.eye(3, dtype=np.float32)))
        passed = evened((passed * flips[program.kind[pulse]])[:, None], names)[:, 0]
        heard = np.append(self.setting.exponent.schedule.readout_kind[self.epoch.heard], -1)
        heard = np.where(np.diff(program.first_window) > 0, heard[program.first_window[:-1]], -1)
        heard = fingerprints(np.column_stack([heard, heard]))  # A hash unlike that of the pulse's kind.
        energy = evened(graph.seen * grown.power[:, :2], names + heard[pulse]) * (graph.seen > 0)
        share = max(budget.PRUNING * allowed, self.errors["pathways"] / 2) / self.mass
        read = ~smallest(energy, share**2 / 2) & (energy > 0)
        strong = flips[program.kind[pulse]] > _STRONG
        for caution in _CAUTIONS:
            weak = graph._replace(mixes=strong | ~smallest(passed, share**2 * caution / 2))
            small = pruned(weak, ~smallest(matters, share**2 * caution / 2), read)
            transitions = listed(small, program.diffusion)
            projection = projected(transitions, evolve(program, transitions, *blocks[:2]))
            self.errors["pruning"] = self._norm(projection - grown.projection, blocks[2])
            if self.errors["pruning"] <= 1.1 * share * self.mass:
                break
        return small

    def _resolved(
        self, pathways: Pathways, amplitudes: np.ndarray, allowed: float, in_plane: float
    ) -> tuple[Pathways, np.ndarray]:
        """With as many points across a voxel as make a difference. Motion and gradients may need them in plane."""
        selective, given = pathways.nodes > 1, (pathways, amplitudes)
        energy = np.bincount(pathways.terms.state, np.sum(np.abs(amplitudes) ** 2, axis=0), pathways.transitions.rows())
        if (counts := sampled(energy, _JUDGED_STATES)) is not None:
            own = np.flatnonzero(counts[pathways.terms.state])
            pathways, amplitudes = pathways[own], amplitudes[:, own] * np.sqrt(counts[pathways.terms.state[own]])
        steps = [("profile", axis, allowed / np.sqrt(selective.sum())) for axis in np.eye(3, dtype=bool)[selective]]
        for cause, axes, share in [*steps, ("plane", ~selective, in_plane)]:
            error = 0.0
            while axes.any() and share:
                nodes = pathways.nodes + axes * (1 + pathways.nodes // 4)
                finer = self.pathways(pathways.transitions, nodes, counts=counts)
                better = self.probed(finer)
                error = _distance(pathways.terms, amplitudes, finer.terms, better)
                enough = max(share, _ROUNDING * float(np.linalg.norm(better)))
                if error <= enough or np.prod(nodes) > _MOST_POINTS or nodes.max() > _MOST_ALONG:
                    break
                pathways, amplitudes = finer, better
            self.errors[cause] = float(np.hypot(self.errors.get(cause, 0.0), error))
        if counts is None:
            return pathways, amplitudes
        if np.array_equal(pathways.nodes, given[0].nodes):
            return given
        return (whole := self.pathways(pathways.transitions, pathways.nodes)), self.probed(whole)

    def _names(self, terms: Terms, any_pose: bool = False) -> np.ndarray:
        """Equal for a pathway in all the frames in which it recurs, in one pose or in any."""
        schedule = self.setting.exponent.schedule
        read = schedule.readout_form if any_pose else schedule.readout_kind
        played = (schedule.pulse_name if any_pose else schedule.pulse_kind)[schedule.readout_pulse[terms.readout]]
        return fingerprints(np.column_stack([terms.key, terms.part, read[terms.readout], played]))

    def choose(self, allowed: float, at_most: float, by_tissue: float, effort: int) -> Pathways | None:
        """The terms that matter, with an error of about `allowed`. A graph that has grown costly may have `at_most`.

        `by_tissue` is the slab's part of an error that only one tissue has. A moving slab keeps those `in_pilot`.
        The limits on the graph's size are `effort` times the usual ones.
        """
        self.errors, self.rough, self._effort, self.eased = {}, None, effort, budget.CROWDED * by_tissue
        chosen = self._choose(allowed * self.share, at_most * self.share, by_tissue)
        self.errors = {cause: error / self.share for cause, error in self.errors.items()}
        if chosen is None:
            return None
        (graph, terms, nodes), program, pilot = chosen, self.epoch.program, self._pilot
        if self.setting.moving or not pilot:
            self.in_pilot = Pathways(program, listed(graph, program.diffusion), terms, nodes)
        if not pilot:
            return self.in_pilot
        whole = self.pathways(listed(folded(graph, pilot.twin), program.diffusion, pilot.twin), nodes, whole=True)
        return whole[np.isin(self._names(whole.terms, self.setting.moving), self._names(terms, self.setting.moving))]

    def _choose(self, allowed: float, at_most: float, by_tissue: float) -> tuple[Graph, Terms, np.ndarray] | None:
        blocks, program = self._probe_blocks(), self.epoch.program
        grown = self._grown(blocks, allowed, at_most)
        if np.diff(grown.graph.first).max() > _CHEAP_STATES + 1:
            allowed = max(allowed, budget.CROWDED * at_most)
        graph = self._pruned(blocks, grown, allowed)
        del grown
        # Where the graph cannot reach the tolerance, nothing is gained by holding the rest to it.
        allowed = max(allowed, self.errors["pathways"])
        pathways = self.pathways(listed(graph, program.diffusion), self.setting.selection.nodes)
        if not len(pathways.terms):
            return None
        across = (budget.MOVING_POINTS if self.setting.moving else budget.POINTS) * allowed
        shares = across, budget.IN_PLANE * max(allowed, by_tissue) * (self.setting.moving or self._gradients.any())
        pathways, amplitudes = self._resolved(pathways, self.probed(pathways, blocks), *shares)
        kept = self._kept(pathways.terms, amplitudes, allowed)
        return (*reading(graph, pathways.terms[kept]), pathways.nodes) if kept.any() else None

    def _kept(self, terms: Terms, amplitudes: np.ndarray, allowed: float) -> np.ndarray:
        """Marks the `terms` that matter."""
        energy = np.sum(np.abs(amplitudes) ** 2, axis=0)
        even = evened(energy[:, None], self._names(terms))[:, 0]
        share = budget.MOVING_TERMS if self.setting.moving else budget.TERMS
        most = self._effort * _MOST_TERMS * len(self.epoch.program.windows) // len(self.setting.epoch.program.windows)
        kept = ~smallest(even, (share * allowed) ** 2)
        if np.count_nonzero(kept) > _CHEAP_TERMS * most and self.eased * self.share > allowed:
            kept = ~smallest(even, (share * self.eased * self.share) ** 2)
        kept[np.argsort(-energy)[most + 3 * len(distinct(terms.readout, terms.part)[0]) :]] = False
        self.errors["terms"] = float(np.sqrt(energy[~kept].sum()))
        self.pile_up = pile_up(self.setting, self.probes, terms, amplitudes, allowed)
        return kept


class KnownSlab(Slab):
    """A slab whose graph a scan with the same pulses has found, with the `nodes` across its voxels."""

    def __init__(self, setting: Setting, entries: np.ndarray, transitions: Transitions, nodes: np.ndarray) -> None:
        super().__init__(setting, entries)
        self._pathways = self.pathways(transitions, nodes)
        self._amplitudes = self.probed(self._pathways)

    def estimate(self) -> tuple[np.ndarray, float]:
        return self._energies(self._pathways.terms, self._amplitudes), float(np.linalg.norm(self._amplitudes))

    def choose(self, allowed: float, at_most: float, by_tissue: float, effort: int) -> Pathways | None:
        self.errors, self._effort, self.eased = {"pathways": 0.0}, effort, budget.CROWDED * by_tissue
        kept = self._kept(self._pathways.terms, self._amplitudes, allowed)
        return self._pathways[kept] if kept.any() else None


def _distance(some: Terms, amplitudes: np.ndarray, more: Terms, others: np.ndarray) -> float:
    """Between the `amplitudes` (probe, term) of `some` terms and the `others` of `more`."""
    if len(some) == len(more) and np.array_equal(some.part, more.part):
        return float(np.linalg.norm(others - amplitudes))
    names = (np.concatenate([getattr(some, name), getattr(more, name)]) for name in ("readout", "state", "part"))
    first, index = distinct(*names)
    change = np.zeros((len(others), len(first)), np.complex64)
    change[:, index[len(some) :]] = others
    change[:, index[: len(some)]] -= amplitudes
    return float(np.linalg.norm(change))
