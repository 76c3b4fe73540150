"""The integral across a voxel in which the field is constant. It is the same function of k in every voxel."""

from dataclasses import dataclass

import numpy as np

from spinloop.simulator.numerics import distinct, fingerprints, groups, skeleton
from spinloop.simulator.pathway.graph.structure import UNITS
from spinloop.simulator.pathway.graph.terms import Terms, expand
from spinloop.simulator.pathway.magnetisation.quadrature import Weights, voxel_points, voxel_weights
from spinloop.simulator.schedule import Schedule


@dataclass(frozen=True, eq=False)
class _Sweep:
    """How the integral across a voxel changes in a readout that moves k along a selective axis.

    At sample s it is Σ courses[part, s] · Σ mix[part, m] · (the integral at the first sample's k + steps[m]).
    """

    steps: np.ndarray
    mix: np.ndarray
    courses: np.ndarray


def _sweep(path: np.ndarray, size: np.ndarray, error: float) -> _Sweep:
    angle = np.pi * np.ptp(path, axis=0) * size
    if angle.max() < error:
        return _Sweep(path[len(path) // 2][None], np.ones((1, 1)), np.ones((1, len(path))))
    points, shares = voxel_points(np.where(angle > 0, np.ceil(angle + 6), 1).astype(int), size)
    waves = np.exp(-2j * np.pi * points.T @ path.T) * np.sqrt(shares / len(path))[:, None]
    columns, weights = skeleton(waves, error)
    rows = np.linalg.svd(np.linalg.qr(waves[:, columns], "r") @ weights, full_matrices=False)[2]
    scale = np.sqrt(len(path))
    return _Sweep(path[columns], (weights @ rows.conj().T).T / scale, rows * scale)


class Sweeps:
    """The amplitudes take the integral along the boolean `axes`, in one part unless a readout moves k along them.

    `labels` is equal for readouts whose parts mean the same.
    """

    def __init__(self, schedule: Schedule, axes: np.ndarray, size: np.ndarray, error: float) -> None:
        self._kind, self._axes, self._size = schedule.readout_kind, axes, size
        prints, starts = zip(
            *((fingerprints(((r.k - r.k[0]) * axes * size)[None], 1e-6), r.k[0]) for r in schedule.readouts),
            strict=True,
        )
        first, index = distinct(np.concatenate(prints))
        self._sweeps = [_sweep((r.k - r.k[0]) * axes, size, error) for r in (schedule.readouts[i] for i in first)]
        self.labels, self._first_k = index[self._kind], np.array(starts)

    def parts(
        self, readout: np.ndarray, key: np.ndarray, nodes: np.ndarray, gradients: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """For pathways in readouts: each term's pathway, its part, and a bound on its factor in the encoding."""
        row, part = expand(np.array([len(sweep.mix) for sweep in self._sweeps])[self.labels[readout]])
        return row, part, np.ones(len(row))

    def weights(self, terms: Terms, nodes: np.ndarray) -> Weights:
        label = self.labels[terms.readout]
        k = (terms.key[:, 1:] * UNITS[1:] + self._first_k[self._kind[terms.readout]]) * (nodes > 1)
        first, index = distinct(fingerprints(k, 1e-5), label, terms.part)
        weights = np.empty((len(first), np.prod(nodes)), np.complex64)
        for rows in groups(label[first]):
            sweep = self._sweeps[label[first[rows[0]]]]
            each = voxel_weights((k[first[rows], None] + sweep.steps).reshape(-1, 3), nodes, self._size)
            each = each.reshape(len(rows), len(sweep.steps), -1)
            weights[rows] = np.einsum("tm,tmp->tp", sweep.mix[terms.part[first[rows]]], each)
        return weights, index

    def factor(self, readout: int, part: int, k: np.ndarray, samples: slice) -> np.ndarray:
        """What is left of the integral for these `samples`, which lie at `k` (path, sample, 3)."""
        plain = np.prod(np.sinc(k[..., ~self._axes] * self._size[~self._axes]), axis=-1)
        return plain * self._sweeps[self.labels[readout]].courses[part, samples]
