"""Faint pathways are left out as if they added in squares. Where no gradient parts them, they add in phase."""

import numpy as np
from scipy.sparse import csr_array

from spinloop.simulator.numerics import distinct, phasors
from spinloop.simulator.pathway.graph.structure import UNITS
from spinloop.simulator.pathway.graph.terms import Terms, smallest
from spinloop.simulator.pathway.magnetisation.setting import Setting
from spinloop.simulator.pulses import OFF_RESONANCE, Z

_CUTS = 1, 0.3, 0.1  # Of the allowed error. Each step leaves out other pathways, and a few strong ones hide the many.


def pile_up(setting: Setting, probes: np.ndarray, terms: Terms, amplitudes: np.ndarray, allowed: float) -> float:
    """The norm of the sum of the faintest `terms`, over the root of their sum of squares.

    They have these `amplitudes` (probe, term), and come to the error `allowed` or to a part of it.
    """
    energies = np.sum(np.abs(amplitudes) ** 2, axis=0, dtype=float)
    faint = smallest(energies, allowed**2)
    if not energies[faint].any():
        return 1.0
    terms, energies = terms[faint], energies[faint]
    values = amplitudes[:, faint].T * _phases(setting, probes, terms)
    together, ratios = distinct(terms.readout, terms.part)[1], []
    for cut in _CUTS:
        own = smallest(energies, (cut * allowed) ** 2)
        adding = csr_array((own.astype(np.float32), (together, np.arange(len(terms)))))
        ratios.append(float(np.linalg.norm(adding @ values)) / np.sqrt(energies[own].sum() + 1e-300))
    return max(ratios)


def _phases(setting: Setting, probes: np.ndarray, terms: Terms) -> np.ndarray:
    """(term, probe), anywhere in each probe's voxel. At its centre a spoiler of whole cycles would part nothing."""
    matter = setting.exponent.matter
    spins = matter.spins[: OFF_RESONANCE + 1, probes]
    within = np.random.default_rng(probes).uniform(-0.5, 0.5, (Z + 1, len(probes)))
    spins[: Z + 1] += within * matter.voxel_size[:, None]
    keys = terms.key * UNITS
    return phasors(spins, np.column_stack([keys[:, 1:] @ setting.epoch.rotation, keys[:, 0]]), len(spins))
