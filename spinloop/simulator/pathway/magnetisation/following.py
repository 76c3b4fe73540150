"""Takes blocks of voxels through pulses that never recur, each of which is looked up as it comes."""

import numpy as np
from numba import njit

from spinloop.kernels import FAST, PART
from spinloop.simulator.numerics import copy_to
from spinloop.simulator.pathway.graph.operators import W, prepare, prepare_mz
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
    """Take each point of each block of voxels through the pulses of `span`, from what is `held` to what is `kept`."""
    (centres, offsets, gradient_row), (values, factors, index, table_of, slopes) = voxels, lookup
    by_pulse, row_of, weights, out = reading
    states, own = np.zeros((2, 2 * W * transitions.places), np.float32), np.empty(centres.shape[2])
    m, rows = np.zeros(14 * W, np.float32), np.empty((transitions.places, 2 * W), np.float32)
    solved, known = np.zeros((len(index), 12 * W), np.float32), np.zeros((len(index), 6))
    scratch = states, m, rows, solved, known, np.empty(W), np.empty(ROOM, np.float32), np.empty((4, 2))
    states[:, :W] = 1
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
                tables = values, factors[copy, block], index, table_of, slopes
                into = by_pulse, row_of, weights[copy, point], out, 2 * W * block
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

    `known` holds for each table the slope at which it was last read, and the sets of rows that were. `box` holds the
    middle and half the range of the block's x, y, z and Δf.
    """
    values, factors, index, table_of, slopes = tables
    by_pulse, row_of, weights, out, column = into
    states, m, rows, solved, known, cells, room, box = scratch
    timing, now = (program.phase, program.gap, program.drifts), 0
    for table in range(len(known)):
        known[table, 5] = 0
    for row in range(4):
        low = high = own[row * W]
        for i in range(W):
            low, high = min(low, own[row * W + i]), max(high, own[row * W + i])
        box[row, 0], box[row, 1] = (high + low) / 2, (high - low) / 2
    for p in range(span[0], span[1]):
        table, slope, twin = table_of[program.kind[p]], slopes[program.kind[p]], transitions.twin[p]
        longitudinal, idle = transitions.longitudinal[twin], transitions.idle[twin]
        passes = transitions.first[twin, 0] < transitions.first[twin + 1, 0]
        sets = MZ_ROWS if longitudinal else ALL_ROWS if passes else UNMIXED_ROWS
        same = known[table, 5] >= sets
        for i in range(5):
            same &= known[table, i] == slope[i]
        if not same:
            its_values, its_factors = values[index[table, 0] :], factors[index[table, 1] * W :]
            middle, half = slope[4], 0.0
            for row in range(4):
                middle, half = middle + slope[row] * box[row, 0], half + abs(slope[row]) * box[row, 1]
            if longitudinal and (middle + half < index[table, 3] or middle - half > index[table, 4]):
                look_up_mz(its_values, its_factors, index[table, 2], np.int64(middle + 0.5), solved[table])
            else:
                first, last = find_cells(slope, own, cells)
                look_up(its_values, its_factors, index[table, 2], cells, first, last, sets, room, solved[table])
            for i in range(5):
                known[table, i] = slope[i]
            known[table, 5] = sets
        pending = p > 0 and transitions.idle[transitions.twin[p - 1]]
        if longitudinal:
            prepare_mz(program.gap[p - 1] if p else 0.0, own, solved[table], m, pending)
        else:
            prepare(timing, p, own, solved[table], m, pending)
        if passes:
            play(program, transitions, p, own, m, states[now], states[1 - now], rows, 0, 0)
        now = now if idle else 1 - now
        for term in range(by_pulse[p], by_pulse[p + 1]):
            row = rows[row_of[term]]
            for half in range(2):
                sums, weight = out[half, term], spread(weights[term, half])
                for i in range(0, 2 * W, WIDTH):
                    store(sums, column + i, load(sums, column + i) + weight * load(row, i))
    return now
