"""An epoch's pathways, found slab by slab and joined into families."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from spinloop.parallel import thread_map
from spinloop.simulator.numerics import distinct, groups
from spinloop.simulator.pathway import budget
from spinloop.simulator.pathway.graph.terms import smallest
from spinloop.simulator.pathway.graph.transitions import Transitions
from spinloop.simulator.pathway.magnetisation.amplitudes import Pathways, amplitudes_of
from spinloop.simulator.pathway.magnetisation.classes import Classes
from spinloop.simulator.pathway.magnetisation.families import Family, Piece, join, pieces, separate
from spinloop.simulator.pathway.magnetisation.known import Known
from spinloop.simulator.pathway.magnetisation.setting import Setting
from spinloop.simulator.pathway.magnetisation.slab import KnownSlab, Slab

R = TypeVar("R")

_OFTEN = 12  # Times that a readout comes.
_ROUGH, _ROUGH_TERMS = 1e-2, 4  # The energy that a rough signal may lack, and the most terms that it has.
_SAMPLE = 64  # Entries of a slab.


class Plan:
    """`energies` is the signal that a first, small graph expects in each readout, with all slabs added in squares.

    Tissues err independently, but their signals add in phase. The signal is then `coherence` times as large.
    The limits on graphs and interpolations are `effort` times the usual ones.
    The `errors` of faint pathways are added in squares. Where those are in phase, they are `pile_up` times as large.
    """

    def __init__(self, setting: Setting, known: Known | None = None) -> None:
        self.setting, self._numbers = setting, sorted(known.slabs) if known else range(len(setting.slabs))
        self.graphs: dict[int, tuple[Transitions, np.ndarray]] = {}

        def estimate(number: int) -> tuple[Slab, np.ndarray, float]:
            entries = setting.slabs[number]
            slab = KnownSlab(setting, entries, *known.slabs[number]) if known else Slab(setting, entries)
            return slab, *slab.estimate()

        self._slabs, energies, bounds = zip(*thread_map(estimate, self._numbers, "Finding the signal"), strict=True)
        self.energies = np.sum(energies, axis=0)
        self._norms, self._bounds = np.sqrt(np.sum(energies, axis=1)), np.array(bounds)
        self._tissues = np.array([slab.tissue for slab in self._slabs])
        each = np.sqrt([np.sum([energies[i] for i in own], axis=0) for own in groups(self._tissues)])
        self.coherence = float(max(np.linalg.norm(each.sum(axis=0)) / (np.linalg.norm(each) + 1e-300), 1))
        self.errors: dict[str, float] = {}
        self.spare, self.effort, self.pile_up = 1.0, 1, 1.0

    def norm(self, scale: float) -> float:
        """What errors are relative to, if the signal is `scale` times as expected."""
        spoiled = budget.SPOILED * float(np.linalg.norm(self._bounds))
        return max(scale * float(np.linalg.norm(self._norms)), spoiled, 1e-30)

    def rough(self, number: int) -> Iterator[tuple[np.ndarray, int, np.ndarray, np.ndarray]]:
        """The strongest terms of the epoch's readout `number`: key, part, entries, and an amplitude for each slab's."""
        found, energies = defaultdict(list), defaultdict[tuple, float](float)
        for slab in self._slabs:
            if slab.rough is None:
                continue
            terms, amplitudes, energy = slab.rough
            for row in np.flatnonzero(terms.readout == slab.stand_in(number)):
                name = *terms.key[row].tolist(), int(terms.part[row])
                found[name].append((slab.entries, amplitudes[row], energy[row]))
                energies[name] += energy[row]
        least = _ROUGH * sum(energies.values())
        for name in sorted(energies, key=energies.__getitem__)[-_ROUGH_TERMS:]:
            entries, amplitudes, energy = zip(*found[name], strict=True)
            if len(loud := np.flatnonzero(~smallest(np.array(energy), least))):
                image = np.repeat(np.array(amplitudes, np.complex64)[loud], [len(entries[i]) for i in loud])
                yield np.array(name[:4]), name[4], np.concatenate([entries[i] for i in loud]), image

    def loudest(self) -> tuple[np.ndarray, np.ndarray]:
        """Some entries of each slab, and the share of the signal's energy that each stands for."""
        entries = [slab.entries[:: -(-len(slab.entries) // _SAMPLE)] for slab in self._slabs]
        shares = [np.full(len(own), norm**2 / len(own)) for own, norm in zip(entries, self._norms, strict=True)]
        return np.concatenate(entries), np.concatenate(shares)

    def follow(self, scale: float, function: Callable[[Slab, Pathways, float], R]) -> list[R]:
        """`function` of each slab that matters, its pathways and the error it may have.

        It sets `errors`, the estimated relative error by cause, and their `pile_up`; `graphs`, as `Known` holds them;
        and the budget's `spare`.
        """
        tolerance, norm = self.setting.tolerance, self.norm(scale)
        loud = np.flatnonzero(~smallest(self._bounds, budget.SILENT_SLABS * tolerance * norm))
        crowding = np.array([slab.overflow for slab in self._slabs])
        crowding /= crowding[loud].sum() + 1e-300

        def solve(number: int) -> R | None:
            usual, most = budget.of_slab(scale * self._norms[number], norm, len(loud), crowding[number])
            slab = self._slabs[number]
            alike = np.sum(self._tissues[loud] == self._tissues[number])
            pathways = slab.choose(tolerance * usual, tolerance * most, tolerance * norm / np.sqrt(alike), self.effort)
            if pathways is None:
                return None
            self.graphs[self._numbers[number]] = pathways.transitions, pathways.nodes
            return function(slab, pathways, max(tolerance * usual, slab.errors["pathways"]))

        found = thread_map(solve, loud.tolist(), "Following pathways")
        self.errors = defaultdict(float)
        piled = 0.0
        for slab in (self._slabs[number] for number in loud):
            for cause, error in slab.errors.items():
                self.errors[cause] = math.hypot(self.errors[cause], error / norm)
                piled = math.hypot(piled, slab.pile_up * error / norm)
        used = math.hypot(*self.errors.values())
        self.pile_up = max(piled / (used + 1e-300), 1.0)
        self.spare = budget.spare(used / tolerance, self.setting.moving)
        later = [budget.EXPANSIONS, budget.FAINT] + [budget.FAMILY_RANK] * (not self.setting.moving)
        self.errors["expansions"] = tolerance * self.spare * math.hypot(*later)
        return [own for own in found if own is not None]

    def kept_by(self, factor: int) -> float:
        """About the share of the graphs' error that stays with `factor` times the effort. A typical slab is tried."""
        slabs = sorted(self._slabs, key=lambda slab: slab.errors.get("pathways", 0.0))
        energy = np.cumsum([slab.errors.get("pathways", 0.0) ** 2 for slab in slabs])
        slab = slabs[np.searchsorted(energy, energy[-1] / 2)]
        return min(slab.graph_error(factor * self.effort) / slab.errors["pathways"], 1.0)

    def families(self, scale: float = 1.0) -> list[tuple[Family, float]]:
        """The families, each with the error left for encoding it, if the signal is `scale` times as expected."""
        setting, exponent, labels = self.setting, self.setting.exponent, self.setting.readout_labels()
        same = distinct(labels, exponent.schedule.readout_kind)[1]
        counts = np.bincount(same[setting.epoch.readouts], minlength=same.max() + 1)[same]
        recurs = counts > _OFTEN
        rare = (counts <= 2) & (recurs[setting.epoch.readouts].mean() > 0.5)
        labels = labels + rare

        def interpolated(slab: Slab, pathways: Pathways, allowed: float) -> dict[int, Piece]:
            errors = budget.CLASSES * allowed, budget.CLASSES * slab.eased
            classes = Classes(exponent.matter, slab.entries, setting.coordinates, *errors, self.effort)
            weights = setting.voxel.weights(pathways.terms, pathways.nodes)
            blocks = setting.responses.solver(slab.tissue, slab.box)
            while (spins := classes.wanted) is not None:
                classes.take(amplitudes_of(setting, pathways, spins, blocks, weights=weights))
            slab.errors["classes"] = classes.error
            return pieces(pathways.terms, classes, labels, budget.SLAB_RANK / budget.CLASSES * classes.allowed)

        by_family = defaultdict(list)
        for found in self.follow(scale, interpolated):
            for name, piece in found.items():
                by_family[name].append(piece)
        families: dict[bool, list[list[Piece]]] = {False: [], True: []}
        for parts in by_family.values():
            families[bool(rare[parts[0].terms.readout[0]])].append(parts)
        # Readouts that come once among many that recur, as a reference scan does, have a budget of their own.
        norm, own = self.norm(scale), scale * np.sqrt(self.energies[rare[setting.epoch.readouts]].sum())
        changing = bool(exponent.matter.changes and recurs.any())
        usual = self._joined(families[False], norm, changing)
        return usual + self._joined(families[True], min(budget.RARE * own, norm / 2), False)

    def _joined(self, families: list[list[Piece]], norm: float, changing: bool) -> list[tuple[Family, float]]:
        def with_shares(families: list[list[Piece]]) -> list[tuple[list[Piece], float]]:
            energies = np.array([sum(piece.energies.sum() for piece in parts) for parts in families])
            each = max(self.setting.tolerance * self.spare, self.errors["pathways"]) * norm * budget.shares(energies)
            return list(zip(families, each.tolist(), strict=True))

        apart = thread_map(lambda pair: separate(pair[0], budget.FAINT * pair[1], changing), with_shares(families))
        pairs = with_shares([parts for families in apart for parts in families])
        joined = thread_map(lambda pair: join(pair[0], budget.FAMILY_RANK * pair[1]), pairs)
        return [(family, budget.EXPANSIONS * error) for family, (_, error) in zip(joined, pairs, strict=True) if family]
