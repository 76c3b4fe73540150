"""The amplitudes of chosen pathways, for any spins."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numba import njit

from spinloop.kernels import FAST
from spinloop.parallel import spans, thread_map
from spinloop.simulator.pathway.graph.operators import W
from spinloop.simulator.pathway.graph.structure import UNITS, Program
from spinloop.simulator.pathway.graph.terms import Terms
from spinloop.simulator.pathway.graph.transitions import Transitions, evolve
from spinloop.simulator.pathway.magnetisation.quadrature import Weights
from spinloop.simulator.pathway.magnetisation.setting import Setting
from spinloop.simulator.pulses import DIFFUSION
from spinloop.simulator.readouts import diffusion_weight

_WORK_BYTES = 2**24


@dataclass(frozen=True, eq=False)
class Pathways:
    """`terms`, the `transitions` of the `program` that lead to them, and the `nodes` along each axis of a voxel."""

    program: Program
    transitions: Transitions
    terms: Terms
    nodes: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> "Pathways":
        return replace(self, terms=self.terms[rows])


def amplitudes_of(
    setting: Setting,
    pathways: Pathways,
    spins: np.ndarray,
    blocks: Callable[..., tuple[np.ndarray, ...]],
    at_once: bool = False,
    weights: Weights | None = None,
) -> np.ndarray:
    """(spin, term): the amplitudes of `spins`, integrated across the voxel and times the terms' weights.

    `blocks` gives their isochromats and the pulses' solutions. `weights` may replace the integral's.
    """
    terms, points = pathways.terms, int(np.prod(pathways.nodes))
    table, row = weights or setting.voxel.weights(terms, pathways.nodes)
    out = np.empty((spins.shape[1], len(terms)), np.complex64)

    def fill(part: slice) -> None:
        amplitudes = evolve(pathways.program, pathways.transitions, *blocks(spins[:, part], pathways.nodes))
        _integrate(amplitudes.view(np.float32), terms.state, table, row, terms.weight, out[part])

    each, step = (
        points * (8 * pathways.transitions.rows() + 48 * (pathways.program.kind.max() + 1)),
        max(W // points, 1),
    )
    size = max(min(_WORK_BYTES // each, max(-(-len(out) // 2), 8 * step)) // step, 1) * step
    thread_map(fill, spans(len(out), len(out) if at_once else size))
    if pathways.program.diffusion and len(terms):
        diffusion = spins[DIFFUSION] if np.ptp(spins[DIFFUSION]) else spins[DIFFUSION, :1]
        out *= np.exp(-np.outer(diffusion, diffusion_weights(setting, terms)), dtype=np.float32)
    return out


def diffusion_weights(setting: Setting, terms: Terms) -> np.ndarray:
    """The b-value from the pulse to the middle sample, which the amplitudes take over from the encoding."""
    schedule = setting.exponent.schedule
    kinds, index = np.unique(schedule.readout_kind[terms.readout], return_inverse=True)
    readouts = (schedule.readouts[kind] for kind in kinds)
    middle = np.array([[r.t[len(r.t) // 2], *r.spread[len(r.t) // 2]] for r in readouts if r.spread is not None])[index]
    return diffusion_weight((terms.key[:, 1:] * UNITS[1:]) @ setting.epoch.rotation, middle[:, 0], middle[:, 1:])


@njit(**FAST)
def _integrate(
    amplitudes: np.ndarray, state: np.ndarray, table: np.ndarray, row: np.ndarray, size: np.ndarray, out: np.ndarray
) -> None:
    """out[spin, term] = size[term] · Σ table[row[term], point] · amplitudes[state[term], that spin at that point].

    The amplitudes come as pairs of reals, so that each part of the sum is a plain product of two rows.
    """
    length, held = 2 * table.shape[1], -1
    real, imag = np.empty(length, np.float32), np.empty(length, np.float32)
    for term in range(len(state)):
        if row[term] != held:
            held = row[term]
            for point, weight in enumerate(table[held]):
                real[2 * point], real[2 * point + 1] = weight.real, -weight.imag
                imag[2 * point], imag[2 * point + 1] = weight.imag, weight.real
        for spin in range(len(out)):
            values, a, b = amplitudes[state[term], spin * length :], np.float32(0), np.float32(0)
            for i in range(length):
                a += real[i] * values[i]
                b += imag[i] * values[i]
            out[spin, term] = complex(a * size[term], b * size[term])
