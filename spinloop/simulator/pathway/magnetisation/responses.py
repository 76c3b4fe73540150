"""What each pulse of an epoch does to blocks of isochromats: from a table where that pays, else by the Bloch kernel."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass

import numpy as np

from spinloop.simulator.matter import Matter
from spinloop.simulator.numerics import columns, distinct, fingerprints, groups
from spinloop.simulator.pathway import budget
from spinloop.simulator.pathway.graph.operators import W
from spinloop.simulator.pathway.magnetisation.classes import MARGIN, half_widths
from spinloop.simulator.pathway.magnetisation.lookup import fill
from spinloop.simulator.pathway.magnetisation.quadrature import voxel_points
from spinloop.simulator.pathway.magnetisation.tables import Offset, Table, cell_count, tabulated
from spinloop.simulator.pulses import B1, OFF_RESONANCE, R2, Z
from spinloop.simulator.schedule import Schedule

_SPINS_PER_SLAB = 150  # About how many a pulse is solved for, without a table.
_USUAL_POLYNOMIALS = 6
_MOST_CELLS = 200_000


def extremes(matter: Matter, entries: np.ndarray | slice) -> np.ndarray:
    """(row, 2): the range of each row of the spin table, over whole voxels and the width of the line."""
    spins = matter.spins[:, entries] if isinstance(entries, slice) else columns(matter.spins, entries)
    ends = np.column_stack([spins.min(axis=1), spins.max(axis=1)])
    width = MARGIN * half_widths(matter, entries).max()
    width += np.abs(ends[matter.gradient_rows]).max(axis=1) @ matter.voxel_size / 2 if matter.graded else 0
    ends[: OFF_RESONANCE + 1] += np.outer([*matter.voxel_size / 2, width], [-1, 1])
    return ends


def at_points(matter: Matter, spins: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Each of `spins` at all points of its voxel."""
    offsets, _ = voxel_points(nodes, matter.voxel_size)
    table = np.repeat(spins[:, :, None], offsets.shape[1], axis=2)
    table[: Z + 1] += offsets[:, None]
    if matter.graded:
        table[OFF_RESONANCE] += spins[matter.gradient_rows].T @ offsets
    return table.reshape(len(spins), -1)


def in_blocks(table: np.ndarray) -> np.ndarray:
    """(block, row and isochromat) from `table` (row, isochromat). The last isochromat fills up the last block."""
    whole, rest = divmod(table.shape[1], W)
    out = np.empty((whole + bool(rest), len(table), W), table.dtype)
    out[:whole] = table[:, : whole * W].reshape(len(table), whole, W).swapaxes(0, 1)
    out[whole:, :, :rest], out[whole:, :, rest:] = table[:, whole * W :], table[:, -1:]
    return out.reshape(len(out), -1)


@dataclass(frozen=True, eq=False)
class Group:
    """The `kinds` of pulse that share a table, with their `slopes` (kind, 5), and that table for each tissue."""

    kinds: np.ndarray
    slopes: np.ndarray
    tables: dict[int, Table]


class Responses:
    """For the schedule's pulses of these `kinds`. `slabs` counts those of each tissue, and inf asks for all tables."""

    def __init__(
        self, matter: Matter, schedule: Schedule, kinds: np.ndarray, slabs: np.ndarray, tolerance: float
    ) -> None:
        self.matter, self.schedule, self.kinds, self.tolerance = matter, schedule, kinds, tolerance
        self.error, pulse = budget.PULSE_TABLES * tolerance, schedule.first_of_kind[kinds]
        form, frequency, pose = schedule.pulse_form[pulse], schedule.frequency[pulse], schedule.pose[pulse]
        offsets = {number: Offset.of(schedule.pulse_forms[number], matter.reach) for number in np.unique(form)}
        frequency = frequency * np.array([offsets[number].slope[3] == 0 for number in form])
        moved = np.abs(schedule.rotations[pose] - np.eye(3)) @ matter.reach + np.abs(schedule.translations[pose])
        ends = {tissue: extremes(matter, own) for tissue, own in matter.tissues.items()}
        self.groups: list[Group] = []
        self._flat: dict[int, np.ndarray] = {}
        for own in groups(distinct(form, fingerprints(frequency, 1e-6))[1]):
            offset, poses = offsets[form[own[0]]], (schedule.rotations[pose[own]], schedule.translations[pose[own]])
            self.groups.append(Group(own, offset.slopes(schedule.frequency[pulse[own]], *poses), {}))
            # The polynomial takes a spin's position at rest.
            if 2 * np.pi * offset.stray @ moved[own].max(axis=0) > 30 * self.error:
                continue
            for tissue, box in ends.items():
                slopes = self.groups[-1].slopes
                middle, half = slopes @ [*box[:4].mean(axis=1), 1], np.abs(slopes[:, :4]) @ np.ptp(box[:4], axis=1) / 2
                span = np.array([np.min(middle - half), np.max(middle + half)])
                cells = cell_count(span, self.error)
                if cells < min(slabs[tissue] * len(own) * _SPINS_PER_SLAB / _USUAL_POLYNOMIALS, _MOST_CELLS):
                    pure = schedule.pulse_forms[form[own[0]]].played(frequency[own[0]], np.eye(3), np.zeros(3))
                    if table := tabulated(pure, offset, span, self._values(offset, tissue, box), self.error):
                        self.groups[-1].tables[tissue] = table

    def _values(self, offset: Offset, tissue: int, box: np.ndarray) -> list[np.ndarray]:
        felt = np.append(2 * np.pi * offset.stray * self.matter.reach > self.error / 10, offset.slope[3] == 0)
        ranges = [np.linspace(box[row, 0], box[row, 1], 65) * felt[row] for row in range(B1)]
        return ranges + list(self.matter.spins[B1 : R2 + 1, self.matter.tissues[tissue]])

    @property
    def complete(self) -> bool:
        """Whether every pulse has a table in every tissue."""
        return all(len(group.tables) == len(self.matter.tissues) for group in self.groups)

    def flat(self, tissue: int) -> np.ndarray:
        """The values of a tissue's tables, one after the other."""
        if tissue not in self._flat:
            self._flat[tissue] = np.concatenate([group.tables[tissue].values.ravel() for group in self.groups])
        return self._flat[tissue]

    def only(self, kinds: np.ndarray) -> "Responses":
        """For some of its `kinds`, with the same tables."""
        some, kept = copy(self), np.isin(self.kinds, kinds)
        some.kinds, number = kinds, np.cumsum(kept) - 1
        some.groups = [Group(number[g.kinds[kept[g.kinds]]], g.slopes[kept[g.kinds]], g.tables) for g in self.groups]
        return some

    def solver(self, tissue: int, box: np.ndarray) -> Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]:
        """A function from spins within the extremes `box`, and the points across their voxels, to blocks.

        It gives the isochromats (block, row), and each pulse's solution (block, kind, row).
        """

        def blocks(spins: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            table = at_points(self.matter, spins, nodes)
            isochromats = in_blocks(table)
            solved = np.empty((len(isochromats), len(self.kinds), 12 * W), np.float32)
            for group in self.groups:
                if own := group.tables.get(tissue):
                    tabled = own.values, polynomials([own], table), own.cells(group.slopes)
                    if fill(*tabled, isochromats, group.kinds, solved):
                        continue
                for kind in group.kinds:
                    solved[:, kind] = in_blocks(self._solve(kind, spins, nodes, box))
            return isochromats, solved

        return blocks

    def _solve(self, kind: int, spins: np.ndarray, nodes: np.ndarray, box: np.ndarray) -> np.ndarray:
        pulse = self.schedule.pulses[self.kinds[kind]]
        fewer = np.where(pulse.axes | self.matter.graded, nodes, 1)
        # One choice of steps for a whole slab keeps its amplitudes smooth.
        steps = pulse.steps(box, budget.PULSE_STEPS * self.tolerance)
        rows = pulse.solve(at_points(self.matter, spins, fewer), steps).astype(np.float32)
        return np.broadcast_to(rows.reshape(12, -1, *fewer), (12, spins.shape[1], *nodes)).reshape(12, -1)


def polynomials(tables: list[Table], spins: np.ndarray) -> np.ndarray:
    """(block, polynomial and isochromat) of `spins` in one table after the other."""
    return in_blocks(np.vstack([table.polynomials(spins) for table in tables]))
