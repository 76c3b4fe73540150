"""A pruned phase graph as a list of products, which runs many isochromats through it.

Most nodes of a pruned graph hold one state, of which one path goes on. Only those products are listed: each adds a
matrix element of the pulse times one state to a state of the next pulse. A pulse that mixes no states, such as one far
off the slice, is `idle`: the states stay where they are, and what it does to them waits for the next pulse that mixes.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from spinloop.kernels import BARE, FAST
from spinloop.simulator.numerics import copy_to
from spinloop.simulator.pathway.graph.operators import (
    BUCKETS,
    W,
    add_to_projection,
    diffuse,
    pair,
    plus,
    prepare,
    prepare_mz,
    put,
    relaxation,
    times,
    workspace,
)
from spinloop.simulator.pathway.graph.structure import Graph, Program
from spinloop.simulator.pathway.graph.terms import expand
from spinloop.simulator.vectors import WIDTH, spread

_ONE, _MZ, _FIRST_FREE = range(3)  # Places that hold the number 1, and Z of the key 0.
_Q, _ZERO = 10, 12  # The first of a pulse's rows for Mz, and the row after all twelve.
# For [state out, state in]: the row of the pulse's element, and the sign of its imaginary part. The last column is
# for what grows during the pulse.
_ROWS = np.array([[0, 2, 4, 6], [2, 0, 4, _ZERO], [8, 8, 10, 11]])
_SIGNS = np.array([[1, 1, 1, 1], [-1, -1, -1, 0], [1, -1, 0, 0]])


class Transitions(NamedTuple):
    """Pulse p plays the entries from `first[twin[p]]` up to `first[twin[p] + 1]` of three lists, one for each column.

    `products` has the rows (place out, place in, row of the element, its sign, sign of the input, whether it adds); a
    sign of -1 conjugates. `reads` has (place, state, sign) of each state that a readout sees, with its key and `seen`
    beside it. `damped` has (place, state) and `damped_keys` where there is diffusion.
    A pulse is `longitudinal` if it needs no F. `used` counts the places before each pulse, and `places` is the most.
    """

    twin: np.ndarray
    first: np.ndarray
    used: np.ndarray
    idle: np.ndarray
    longitudinal: np.ndarray
    products: np.ndarray
    reads: np.ndarray
    keys: np.ndarray
    seen: np.ndarray
    damped: np.ndarray
    damped_keys: np.ndarray
    places: int

    def pathways(self) -> tuple[np.ndarray, np.ndarray]:
        """The pulse and the key of each row of amplitudes."""
        pulse, number = expand(np.diff(self.first[:, 1])[self.twin])
        return pulse, (self.keys * (1 - 2 * self.reads[:, 1:2]))[self.first[self.twin[pulse], 1] + number]

    def rows(self, pulses: slice = slice(None)) -> int:
        return int(np.diff(self.first[:, 1])[self.twin[pulses]].sum())

    def relaxed(self, blocks: int) -> np.ndarray:
        """The states of so many blocks of isochromats before the first pulse."""
        held = np.zeros((blocks, self.places, 2 * W), np.float32)
        held[:, [_ONE, _MZ], :W] = 1
        return held.reshape(blocks, -1)


def listed(graph: Graph, diffusion: bool, twin: np.ndarray | None = None) -> Transitions:
    """The products of `graph`, whose pulses stand for all that have them as their `twin`."""
    pulses = len(graph.first) - 1
    twin, following = np.arange(pulses) if twin is None else twin, np.zeros(pulses, np.int64)
    following[twin[:-1]] = twin[1:]
    place, used, idle = np.zeros(graph.target.size, np.int32), np.full(pulses, _FIRST_FREE), np.zeros(pulses, bool)
    _assign(graph, following, np.bincount(following, minlength=pulses), diffusion, place, used, idle)
    read = np.count_nonzero(graph.seen)
    outputs = np.count_nonzero(graph.target >= 0) + read
    products = np.empty((4 * outputs + used[following].sum(), 6), np.int32)
    reads, damped = np.empty((read, 4), np.int32), np.empty((outputs * diffusion, 3), np.int32)
    first, written = np.zeros((pulses + 1, 3), np.int64), np.empty(used.max(), bool)
    places = _list(graph, following, diffusion, place, used, idle, written, (first, products, reads, damped))
    products, damped = products[: first[-1, 0]], damped[: first[-1, 2]].copy()
    transverse = np.add.reduceat(np.any(graph.target[:, :2] >= 0, axis=1), graph.first[:-1])
    tipping = np.diff(np.append(0, np.cumsum(products[:, 2] < _Q))[first[:, 0]])
    longitudinal = (transverse == 0) & (tipping == 0)
    node, state = reads[:, 3], reads[:, 1]
    products = products.astype(np.int16 if places < 2**15 else np.int32)
    lists = products, reads, graph.keys[node], graph.seen[node, state], damped, graph.keys[damped[:, 2]]
    return Transitions(twin, first, used, idle, longitudinal, *lists, places)


@njit(**BARE)
def _assign(
    graph: Graph,
    following: np.ndarray,
    entered: np.ndarray,
    diffusion: bool,
    place: np.ndarray,
    used: np.ndarray,
    idle: np.ndarray,
) -> None:
    """Find the `place` of each state, negative if it is held as its conjugate and 0 if nowhere; `used`; and `idle`."""
    (starts, _, target, _, mixes), pulses = graph, len(following)
    for p in range(pulses):
        for node in range(starts[p], starts[p + 1]):
            for goal in target[node]:
                if goal >= 0:
                    place[3 * starts[following[p]] + goal] = 1
    for p in range(pulses):
        if not (p and idle[p - 1]):
            for i in range(3 * starts[p], 3 * starts[p + 1]):
                if i == 3 * starts[p] + 2:
                    place[i] = _MZ
                elif place[i]:
                    place[i] = used[p]
                    used[p] += 1
        damps = diffusion and used[p] > _FIRST_FREE  # Diffusion leaves Mz alone.
        idle[p] = not damps and following[p] == p + 1 and entered[p + 1] == 1
        for node in range(starts[p], starts[p + 1]):
            for state in range(3):
                for other in range(3 if mixes[node] and target[node, state] >= 0 else 0):
                    idle[p] &= other == state or place[3 * node + other] == 0
        if idle[p]:
            used[p + 1] = used[p]
            for node in range(starts[p], starts[p + 1]):
                for state in range(3):
                    goal = target[node, state]
                    if goal >= 0:
                        place[3 * starts[p + 1] + goal] = place[3 * node + state] * (1 if goal % 3 == state else -1)


@njit(**BARE)
def _list(
    graph: Graph,
    following: np.ndarray,
    diffusion: bool,
    place: np.ndarray,
    used: np.ndarray,
    idle: np.ndarray,
    written: np.ndarray,
    lists: tuple,
) -> int:
    """Fill the `lists` of `Transitions`. Returns the most places that are in use at once."""
    (starts, _, target, seen, mixes), (first, products, reads, damped), most = graph, lists, len(written)
    for p in range(len(starts) - 1):
        count = first[p + 1]
        copy_to(first[p], count)
        free = lasting = _FIRST_FREE if idle[p] else used[following[p]]
        for out in range(lasting):
            written[out] = idle[p]
        for node in range(starts[p], starts[p + 1]):
            origin = node == starts[p]
            for state in range(3):
                goal, read = -1 if idle[p] else target[node, state], state < 2 and seen[node, state] > 0
                if goal < 0 and not read:
                    continue
                out, sign = free, 1
                if goal >= 0:
                    out, sign = place[3 * starts[following[p]] + goal], 1 if goal % 3 == state else -1
                    written[out] = True
                free, begin = free + (goal < 0), count[0]
                for source in range(0 if origin and state == 1 else 3 + origin):
                    mirrored = origin and source == 1  # There F(-0) is F(0).
                    held = _ONE if source == 3 else place[3 * node + (0 if mirrored else source)]
                    heard = mixes[node] or read or source == state or (source == 3 and state == 2)
                    if heard and (held or source == 3):
                        a, b = _SIGNS[state, source] * sign, -sign if mirrored != (held < 0) else sign
                        _append(products, count, out, abs(held), _ROWS[state, source], a, b, np.int64(count[0] > begin))
                if count[0] == begin:
                    _append(products, count, out, _ONE, _ZERO, 0, 1, 0)
                if read:
                    own = reads[count[1]]
                    own[0], own[1], own[2], own[3] = out, state, sign * (1 - 2 * state), node
                    count[1] += 1
                if diffusion and goal >= 0 and out != _MZ:
                    damped[count[2], 0], damped[count[2], 1], damped[count[2], 2] = out, state, node
                    count[2] += 1
        # The first pulse of a period has two before it, which need not fill the same places.
        for out in range(_MZ, lasting):
            if not written[out]:
                _append(products, count, out, _ONE, _ZERO, 0, 1, 0)
        most = max(most, free)
    return most


@njit(inline="always", **FAST)
def _append(rows: np.ndarray, count: np.ndarray, out: int, source: int, row: int, a: int, b: int, adds: int) -> None:
    own = rows[count[0]]
    own[0], own[1], own[2], own[3], own[4], own[5] = out, source, row, a, b, adds
    count[0] += 1


@njit(inline="always", **BARE)
def play(
    program: Program,
    transitions: Transitions,
    p: int,
    isochromats: np.ndarray,
    m: np.ndarray,
    now: np.ndarray,
    after: np.ndarray,
    amplitudes: np.ndarray,
    row: int,
    column: int,
) -> int:
    """Take one block from `now` through pulse p, whose rows are `m`, to `after`, unless the pulse is idle.

    F of each state that is read goes to `amplitudes` from `row` and `column` on. Returns the next row.
    """
    low, high = transitions.first[transitions.twin[p]], transitions.first[transitions.twin[p] + 1]
    products = transitions.products
    for number in range(np.uint64(low[0]), np.uint64(high[0])):
        goal, source, element = 2 * W * products[number, 0], 2 * W * products[number, 1], W * products[number, 2]
        a, b = spread(products[number, 3]), spread(products[number, 4])
        for i in range(0, W, WIDTH):
            (cr, ci), (vr, vi) = pair(m, element + i), pair(now, source + i)
            product = times((cr, a * ci), (vr, b * vi))
            put(after, goal + i, plus(pair(after, goal + i), product) if products[number, 5] else product)
    for number in range(low[1], high[1]):
        v, b = after[2 * W * transitions.reads[number, 0] :], np.float32(transitions.reads[number, 2])
        out = amplitudes[row, 2 * column :]
        for i in range(W):
            out[2 * i], out[2 * i + 1] = v[i], b * v[W + i]
        row += 1
    for number in range(low[2], high[2]):
        own = transitions.damped[number]
        diffuse(program, p, transitions.damped_keys[number], np.int64(own[1]), isochromats, after[2 * W * own[0] :])
    return row


def evolve(program: Program, transitions: Transitions, isochromats: np.ndarray, solved: np.ndarray) -> np.ndarray:
    """F (row, isochromat) of each state that is read, for blocks that start relaxed."""
    amplitudes = np.empty((transitions.rows(), len(isochromats) * W), np.complex64)
    scratch = workspace(0)[2:]
    _evolve(program, transitions, isochromats, solved, transitions.relaxed(3), scratch, amplitudes.view(np.float32))
    return amplitudes


@njit(**BARE)
def _evolve(
    program: Program,
    transitions: Transitions,
    isochromats: np.ndarray,
    solved: np.ndarray,
    held: np.ndarray,
    scratch: tuple,
    amplitudes: np.ndarray,
) -> None:
    timing, (m, relaxed) = (program.phase, program.gap, program.drifts), scratch
    for block in range(len(isochromats)):
        now, after, row, pending = held[0], held[1], 0, np.bool_(False)
        for i in range(len(now)):
            now[i] = held[2, i]
        for p in range(len(transitions.twin)):
            own, solution = isochromats[block], solved[block, program.kind[p]]
            if transitions.longitudinal[transitions.twin[p]]:
                relaxation(program.gap[p - 1] if p else 0.0, own, relaxed)
                prepare_mz(relaxed, solution, m, pending)
            else:
                prepare(timing, p, own, solution, m, pending)
            row = play(program, transitions, p, isochromats[block], m, now, after, amplitudes, row, block * W)
            pending = transitions.idle[transitions.twin[p]]
            if not pending:
                now, after = after, now


@njit(**FAST)
def projected(transitions: Transitions, amplitudes: np.ndarray) -> np.ndarray:
    """The random projection of the `amplitudes` of a graph without twins, as `grow` makes it."""
    projection, values = np.zeros((amplitudes.shape[1] // W, BUCKETS * 2 * W), np.float32), np.empty(2 * W, np.float32)
    for p in range(len(transitions.twin)):
        for row in range(transitions.first[p, 1], transitions.first[p + 1, 1]):
            state, seen = np.int64(transitions.reads[row, 1]), np.float64(transitions.seen[row])
            for block in range(len(projection)):
                for i in range(W):
                    own = amplitudes[row, block * W + i]
                    values[i], values[W + i] = own.real, (1 - 2 * state) * own.imag
                add_to_projection(projection[block], p, transitions.keys[row], state, seen, values)
    return projection
