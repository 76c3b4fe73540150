"""An epoch's pathways, found slab by slab and joined into families."""

import math
from collections import defaultdict

import numpy as np

from spinloop.parallel import thread_map
from spinloop.simulator.matter import Exponent
from spinloop.simulator.pathway.graph import epoch
from spinloop.simulator.pathway.graph.terms import smallest
from spinloop.simulator.pathway.magnetisation.classes import Coordinates
from spinloop.simulator.pathway.magnetisation.families import (
    Family,
    Piece,
    join,
    pieces,
    readout_labels,
    separate,
    shares,
)
from spinloop.simulator.pathway.magnetisation.selection import Selection, sweeps
from spinloop.simulator.pathway.magnetisation.slab import Setting, Slab

# Shares of the tolerance, besides those that each slab spends.
_SILENT_SLABS, _SLAB_RANK, _FAINT, _FAMILY_RANK, _EXPANSIONS = 0.15, 0.1, 0.2, 0.2, 0.15

_OFTEN = 12  # Times that a readout comes.


class Plan:
    """`energies` is the signal that a first, small graph expects in each readout."""

    def __init__(self, exponent: Exponent, first: int, readouts: slice, tolerance: float) -> None:
        matter, schedule = exponent.matter, exponent.schedule
        own = epoch.prepare(exponent, first, readouts)
        selection = Selection.of([schedule.pulses[kind] for kind in own.kinds], matter)
        felt = (selection.band > 0) | own.program.drifts[:, :3].any(axis=0)
        self.setting = Setting(
            exponent,
            own,
            epoch.pilot_of(exponent, own),
            selection,
            Coordinates(selection.frame, felt),
            *sweeps(schedule.readouts, selection.nodes > 1, matter.voxel_size, tolerance / 30),
            np.array([readout.k[0] for readout in schedule.readouts]),
            tolerance,
        )

        def estimate(entries: np.ndarray) -> tuple[Slab, np.ndarray, float]:
            slab = Slab(self.setting, entries)
            return slab, *slab.estimate()

        self._slabs, energies, bounds = zip(
            *thread_map(estimate, selection.slabs(matter), "Finding the signal"), strict=True
        )
        self.energies = np.sum(energies, axis=0)
        self._norms, self._bounds = np.sqrt(np.sum(energies, axis=1)), np.array(bounds)
        self.errors: dict[str, float] = {}

    def families(self, scale: float = 1.0) -> list[tuple[Family, float]]:
        """The families, each with the error left for encoding it, if the signal is `scale` times as expected.

        It sets `errors`, the estimated relative error by cause.
        """
        tolerance, norms = self.setting.tolerance, scale * self._norms
        # A signal that is all but spoiled away is held to a fraction of what was spoiled.
        norm = max(float(np.linalg.norm(norms)), 1e-3 * float(np.linalg.norm(self._bounds)), 1e-30)
        loud = np.flatnonzero(~smallest(self._bounds, _SILENT_SLABS * tolerance * norm))
        labels = readout_labels(self.setting)

        def solve(number: int) -> dict[int, Piece]:
            allowed = tolerance * np.hypot(norms[number], norm / len(loud) ** 0.75) / np.sqrt(1 + len(loud) ** -0.5)
            slab = self._slabs[number]
            solved = slab.solve(allowed, tolerance * np.hypot(norms[number], norm / len(loud) ** 0.5))
            return (
                pieces(solved[0], solved[1], labels, _SLAB_RANK * max(allowed, slab.errors["pathways"]))
                if solved
                else {}
            )

        by_family = defaultdict(list)
        for found in thread_map(solve, loud.tolist(), "Following pathways"):
            for name, piece in found.items():
                by_family[name].append(piece)
        errors = self.errors = defaultdict(float, expansions=tolerance * math.hypot(_FAINT, _FAMILY_RANK, _EXPANSIONS))
        for number in loud:
            for cause, error in self._slabs[number].errors.items():
                errors[cause] = float(np.hypot(errors[cause], error / norm))

        def with_shares(families: list[list[Piece]]) -> list[tuple[list[Piece], float]]:
            energies = np.array([sum(piece.energies.sum() for piece in parts) for parts in families])
            each = max(tolerance, errors["pathways"]) * norm * shares(energies)
            return list(zip(families, each.tolist(), strict=True))

        exponent = self.setting.exponent
        recurs = np.bincount(exponent.schedule.readout_kind[self.setting.epoch.readouts]).max() > _OFTEN
        changing = bool(recurs and exponent.matter.changes)
        apart = thread_map(
            lambda pair: separate(pair[0], _FAINT * pair[1], changing), with_shares([*by_family.values()])
        )
        pairs = with_shares([parts for families in apart for parts in families])
        joined = thread_map(lambda pair: join(pair[0], _FAMILY_RANK * pair[1]), pairs)
        return [(family, _EXPANSIONS * error) for family, (_, error) in zip(joined, pairs, strict=True) if family]
