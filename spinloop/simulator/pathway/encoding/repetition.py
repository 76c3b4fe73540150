"""Readouts that recur. All that their pathways do from frame to frame spans a few rows, which are encoded once."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numba import njit

from spinloop.kernels import FAST
from spinloop.parallel import spans, thread_map, threads, track
from spinloop.simulator.numerics import distinct, phasors
from spinloop.simulator.pathway.encoding.signals import FamilySignal

R = TypeVar("R")

_PART = 2**21  # Values that are added at a time.


def by_work(function: Callable[[int], R], work: Sequence[int], stage: str) -> Iterator[tuple[int, R]]:
    """`function` of each item that has work. A large item is threaded inside; small ones run side by side."""
    sizes = np.array(work)
    large = sizes > min(sizes.sum() / (2 * threads()), 2e6)
    small = np.flatnonzero(~large & (sizes > 0))
    batches = [*np.flatnonzero(large)[:, None], *(small[own] for own in spans(len(small), 8 * threads()))]
    for batch in track(batches, stage if len(batches) > 1 else None, len(batches)):
        yield from zip(batch.tolist(), thread_map(function, batch.tolist()), strict=True)


@dataclass(frozen=True, eq=False)
class _Group:
    """Equal `readouts` of one slice, whose signals are `weights` (readout, row) times `rows` (row, coil, sample).

    Each is also off resonance by its entry of `hertz`, at the samples' `times`.
    """

    readouts: np.ndarray
    weights: np.ndarray
    rows: np.ndarray
    hertz: np.ndarray
    times: np.ndarray


class Repeats:
    """The signal of all recurring paths of `families`."""

    def __init__(self, families: list[FamilySignal], coils: int) -> None:
        self._groups: list[_Group] = []
        families = [family for family in families if family.recurs.any()]
        if not families:
            return
        schedule = families[0].schedule
        label = distinct(families[0].setting.readout_labels(), schedule.readout_kind)[1]
        members = defaultdict(list)
        for number, family in enumerate(families):
            for own, readouts, weights, norms in family.recurring():
                members[label[readouts[0]]].append((number, own, readouts, weights * norms, norms))
        # Each family has an error of its own to spend, and a like share of theirs goes to this step.
        allowed = 0.5 * np.linalg.norm([family.allowed for family in families]) / np.sqrt(len(members))
        targets: list[list[tuple[np.ndarray, _Group, np.ndarray]]] = [[] for _ in families]
        for paths, (readouts, weights, mix) in zip(
            members.values(), thread_map(lambda own: _compressed(own, allowed), members.values()), strict=True
        ):
            times = schedule.readouts[schedule.readout_kind[readouts[0]]].t
            hertz = families[0].setting.exponent.readout_levels[readouts] @ families[paths[0][0]].common
            rows = np.zeros((len(mix), coils, len(times)), np.complex64)
            self._groups.append(_Group(readouts, weights, rows, hertz, times))
            parts = np.split(mix, np.cumsum([len(norms) for *_, norms in paths])[:-1], axis=1)
            for (number, own, *_, norms), part in zip(paths, parts, strict=True):
                targets[number].append((own, self._groups[-1], (part / norms).astype(np.complex64)))
        work = [family.recurring_work for family in families]
        for number, rows in by_work(lambda number: families[number].rows(), work, "Encoding what recurs"):
            for own, group, mix in targets[number]:
                _add_mixed(group.rows, mix, rows[own[0] : own[-1] + 1])

    def __len__(self) -> int:
        """The number of readouts that recur."""
        return sum(len(group.readouts) for group in self._groups)

    def add_to(self, out: np.ndarray, readouts: slice, offsets: np.ndarray) -> None:
        """Add the signal of `readouts` to `out` (coil, sample), in which each starts at its entry of `offsets`."""
        parts = [
            (group, slice(*np.searchsorted(group.readouts, [readouts.start, readouts.stop]))) for group in self._groups
        ]
        parts = [(group, own) for group, own in parts if own.start < own.stop and len(group.rows)]

        def fill(group: _Group, own: slice) -> None:
            turns = phasors(group.times[None], group.hertz[own, None], 1)
            for coil, target in enumerate(out):
                _scatter(target, offsets[group.readouts[own]], group.weights[own] @ group.rows[:, coil], turns)

        # Each readout belongs to one group, and a long group is shared by the threads.
        pieces = [
            (group, slice(own.start + some.start, own.start + some.stop))
            for group, own in parts
            for some in spans(own.stop - own.start, -(-(own.stop - own.start) * len(parts) // threads()))
        ]
        thread_map(lambda piece: fill(*piece), pieces)


def _add_mixed(total: np.ndarray, mix: np.ndarray, rows: np.ndarray) -> None:
    """Add `mix` times `rows` (row, coil, sample) to `total`. A few coils at a time need no second copy of either."""

    def add(coils: slice) -> None:
        total[:, coils] += np.tensordot(mix, rows[:, coils], 1)

    thread_map(add, spans(rows.shape[1], _PART // max(total[:, 0].size, 1)))


def _compressed(paths: list[tuple], allowed: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The readouts of `paths`, and factors (readout, rank) and (rank, row) of all their weights side by side."""
    readouts = np.unique(np.concatenate([own for _, _, own, _, _ in paths]))
    table, column = np.zeros((len(readouts), sum(len(norms) for *_, norms in paths)), complex), 0
    for _, _, own, weights, norms in paths:
        table[np.searchsorted(readouts, own), column : column + len(norms)] = weights
        column += len(norms)
    _, sizes, mix = np.linalg.svd(np.linalg.qr(table, "r"), full_matrices=False)
    mix = mix[np.cumsum(sizes[::-1] ** 2)[::-1] > allowed**2]
    return readouts, (table @ mix.conj().T).astype(np.complex64), mix


@njit(**FAST)
def _scatter(out: np.ndarray, starts: np.ndarray, signal: np.ndarray, turns: np.ndarray) -> None:
    for row, start in enumerate(starts):
        source, turn, target = signal[row], turns[row], out[start:]
        for sample in range(len(source)):
            target[sample] += source[sample] * turn[sample]
