"""The amplitudes of chosen pathways, for any spins."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numba import njit

from spinloop.parallel import spans, thread_map
from spinloop.simulator.numerics import FAST
from spinloop.simulator.pathway.graph.operators import W
from spinloop.simulator.pathway.graph.structure import UNITS, Program
from spinloop.simulator.pathway.graph.terms import Terms
from spinloop.simulator.pathway.graph.transitions import Transitions, evolve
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
    weights: np.ndarray | None = None,
) -> np.ndarray:
    """(spin, term): the amplitudes of `spins`, integrated across the voxel and times the terms' weights.

    `blocks` gives their isochromats and the pulses' solutions. `weights` (term, point) may replace the integral's.
    """
    terms, points = pathways.terms, int(np.prod(pathways.nodes))
    weights = (setting.voxel.weights(terms, pathways.nodes) if weights is None else weights) * terms.weight[:, None]
    out = np.empty((spins.shape[1], len(terms)), np.complex64)

    def fill(part: slice) -> None:
        amplitudes = evolve(pathways.program, pathways.transitions, *blocks(spins[:, part], pathways.nodes))
        _integrate(amplitudes, terms.state, weights, out[part])

    each, step = points * (8 * pathways.transitions.rows() + 48 * len(setting.epoch.kinds)), max(W // points, 1)
    size = max(min(_WORK_BYTES // each, max(-(-len(out) // 2), 8 * step)) // step, 1) * step
    thread_map(fill, spans(len(out), len(out) if at_once else size))
    if pathways.program.diffusion and len(terms):
        out *= np.exp(-np.outer(spins[DIFFUSION], diffusion_weights(setting, terms)))
    return out


def diffusion_weights(setting: Setting, terms: Terms) -> np.ndarray:
    """The b-value from the pulse to the middle sample, which the amplitudes take over from the encoding."""
    schedule = setting.exponent.schedule
    kinds, index = np.unique(schedule.readout_kind[terms.readout], return_inverse=True)
    readouts = (schedule.readouts[kind] for kind in kinds)
    middle = np.array([[r.t[len(r.t) // 2], *r.spread[len(r.t) // 2]] for r in readouts if r.spread is not None])[index]
    return diffusion_weight((terms.key[:, 1:] * UNITS[1:]) @ setting.epoch.rotation, middle[:, 0], middle[:, 1:])


@njit(**FAST)
def _integrate(amplitudes: np.ndarray, state: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """out[spin, term] = Σ weights[term, point] · amplitudes[state[term], the isochromat of that spin and point]."""
    points = weights.shape[1]
    for term in range(len(state)):
        row, weight = amplitudes[state[term]], weights[term]
        for spin in range(len(out)):
            total = np.complex64(0)
            for point in range(points):
                total += weight[point] * row[spin * points + point]
            out[spin, term] = total
