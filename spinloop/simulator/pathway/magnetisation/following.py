"""Takes blocks of voxels through pulses that never recur, each of which is looked up as it comes."""

import numpy as np
from numba import njit

from spinloop.kernels import FAST, PART
from spinloop.simulator.numerics import copy_to, distinct
from spinloop.simulator.pathway.graph.operators import W, prepare, prepare_mz, relaxation
from spinloop.simulator.pathway.graph.structure import Program
from spinloop.simulator.pathway.graph.transitions import Transitions, play
from spinloop.simulator.pathway.magnetisation.lookup import (
    ALL_ROWS,
    MZ_ROWS,
    ROOM,
    UNMIXED_ROWS,
    find_cells,
    look_up,
    look_up_mz,
)
from spinloop.simulator.pulses import OFF_RESONANCE
from spinloop.simulator.vectors import WIDTH, load, spread, store


def by_pulse(program: Program, transitions: Transitions, table_of: np.ndarray, slopes: np.ndarray) -> tuple:
    """What `follow` needs of each pulse, from the table and the `slopes` of each kind.

    A row of whole numbers holds the table, a number for the slopes, the sets of rows to read, whether anything passes,
    whether the pulse is idle, and whether the one before is. A row of floats holds the slopes and the gap before it.
    """
    twin, kind = transitions.twin, program.kind
    passes, idle = np.diff(transitions.first[:, 0])[twin] > 0, transitions.idle[twin]
    sets = np.where(transitions.longitudinal[twin], MZ_ROWS, np.where(passes, ALL_ROWS, UNMIXED_ROWS))
    version = distinct(slopes.view(np.int64))[1]
    steps = np.column_stack([table_of[kind], version[kind], sets, passes, idle, np.append(False, idle[:-1])])
    return steps.astype(np.uint32), np.column_stack([slopes[kind], np.append(0, program.gap[:-1]).astype(np.float32)])


@njit(**FAST)
def follow(
    program: Program,
    transitions: Transitions,
    voxels: tuple,
    lookup: tuple,
    reading: tuple,
    span: tuple,
    held: np.ndarray,
    kept: np.ndarray,
) -> None:
    """Take each point of each block of voxels through the pulses of `span`, from what is `held` to what is `kept`.

    Those two may be one array.
    """
    (centres, offsets, gradient_row), (values, factors, index, steps, slopes) = voxels, lookup
    first_term, row_of, weights, out = reading
    states, own = np.zeros((2, 2 * W * transitions.places), np.float32), np.empty(centres.shape[2])
    m, rows = np.zeros(14 * W, np.float32), np.empty((transitions.places, 2 * W), np.float32)
    solved, known = np.zeros((len(index), 12 * W), np.float32), np.zeros((len(index), 3))
    relaxed = np.zeros((len(index), W), np.float32)
    scratch = states, m, rows, solved, relaxed, known, np.empty(W), np.empty(ROOM, np.float32), np.empty((4, 2))
    states[:, :W] = 1
    for block in range(centres.shape[1]):
        for copy in range(len(centres)):
            centre = centres[copy, block]
            copy_to(centre, own)
            for point in range(len(offsets)):
                copy_to(centre, own[: (OFF_RESONANCE + 1) * W])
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
                tables = values, factors[copy, block], index, steps, slopes
                into = first_term, row_of, weights[copy, point], out, 2 * W * block
                now = _through(program, transitions, own, tables, into, span, scratch)
                if len(kept):
                    after = kept[block, copy, point]
                    copy_to(m, after[: 2 * W])
                    copy_to(m[10 * W :], after[2 * W : 4 * W])
                    copy_to(states[now], after[4 * W :])


@njit(**PART)
def _through(
    program: Program, transitions: Transitions, own: np.ndarray, tables: tuple, into: tuple, span: tuple, scratch: tuple
) -> int:
    """One block of isochromats, from the first of the two sets of states. Returns the set that they end in.

    `known` holds for each table the number of the slopes at which it was last read, the sets of rows that were, and the
    gap over which it has `relaxed`. `box` holds the middle and half the range of the block's x, y, z and Δf.
    """
    values, factors, index, steps, slopes = tables
    first_term, row_of, weights, out, column = into
    states, m, rows, solved, relaxed, known, cells, room, box = scratch
    timing, now = (program.phase, program.gap, program.drifts), 0
    for table in range(len(known)):
        known[table, 0] = known[table, 2] = -1
    for row in range(4):
        low = high = own[row * W]
        for i in range(W):
            low, high = min(low, own[row * W + i]), max(high, own[row * W + i])
        box[row, 0], box[row, 1] = (high + low) / 2, (high - low) / 2
    for p in range(np.uint64(span[0]), np.uint64(span[1])):
        table, version, sets = steps[p, 0], steps[p, 1], steps[p, 2]
        passes, idle, pending, longitudinal = steps[p, 3], steps[p, 4], steps[p, 5] != 0, sets == MZ_ROWS
        if known[table, 0] != version or known[table, 1] < sets:
            known[table, 0], known[table, 1] = version, sets
            its_values, its_factors = values[index[table, 0] :], factors[index[table, 1] * W :]
            middle, half = slopes[p, 4], 0.0
            for row in range(4):
                middle, half = middle + slopes[p, row] * box[row, 0], half + abs(slopes[p, row]) * box[row, 1]
            if longitudinal and (middle + half < index[table, 3] or middle - half > index[table, 4]):
                look_up_mz(its_values, its_factors, index[table, 2], np.int64(middle + 0.5), solved[table])
            else:
                first, last = find_cells(slopes[p], own, cells)
                look_up(its_values, its_factors, index[table, 2], cells, first, last, sets, room, solved[table])
        if longitudinal:
            if known[table, 2] != slopes[p, 5]:
                known[table, 2] = slopes[p, 5]
                relaxation(slopes[p, 5], own, relaxed[table])
            prepare_mz(relaxed[table], solved[table], m, pending)
        else:
            prepare(timing, np.int64(p), own, solved[table], m, pending)
        if passes:
            play(program, transitions, np.int64(p), own, m, states[now], states[1 - now], rows, 0, 0)
        now = now if idle else 1 - now
        for term in range(first_term[p], first_term[p + np.uint64(1)]):
            row = rows[row_of[term]]
            for half in range(2):
                sums, weight = out[half, term], spread(weights[term, half])
                for i in range(0, 2 * W, WIDTH):
                    store(sums, column + i, load(sums, column + i) + weight * load(row, i))
    return now
