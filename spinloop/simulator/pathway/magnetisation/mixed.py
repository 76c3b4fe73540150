"""The integral across a voxel in a still subject, of which only some slabs have a field gradient."""

from dataclasses import replace

import numpy as np

from spinloop.simulator.pathway.graph.terms import Terms
from spinloop.simulator.pathway.magnetisation.moments import Moments
from spinloop.simulator.pathway.magnetisation.quadrature import Weights
from spinloop.simulator.pathway.magnetisation.sweeps import Sweeps


class Mixed:
    """A slab with a gradient has the parts of `moments`. The others need far fewer: those of `sweeps`, from -1 down."""

    def __init__(self, moments: Moments, sweeps: Sweeps) -> None:
        self.moments, self._sweeps, self.labels = moments, sweeps, sweeps.labels

    def parts(
        self, readout: np.ndarray, key: np.ndarray, nodes: np.ndarray, gradients: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        if gradients.any():
            return self.moments.parts(readout, key, nodes, gradients)
        row, part, bound = self._sweeps.parts(readout, key, nodes, gradients)
        return row, ~part, bound

    def weights(self, terms: Terms, nodes: np.ndarray) -> Weights:
        if np.all(terms.part >= 0):
            return self.moments.weights(terms, nodes)
        return self._sweeps.weights(replace(terms, part=~terms.part), nodes)

    def factor(self, readout: int, part: int, k: np.ndarray, samples: slice) -> np.ndarray:
        if part >= 0:
            return self.moments.factor(readout, part, k, samples)
        return self._sweeps.factor(readout, ~part, k, samples)
