"""How the `tolerance` is shared out. Each share is a fraction of it.

The steps err independently, so their shares add in squares. They come to about 0.8, and to 1 for a moving subject.
Few slabs spend all of theirs. A step whose cost rises steeply with its precision gets a large share.
"""

import numpy as np

# Of the magnetisation, in each slab.
GRAPH = 0.25
"""States that are never grown. Each halving of this needs about four times as many."""
PRUNING = 0.25
"""States that are grown, and reach the readouts too faintly."""
POINTS = 0.15
"""The number of isochromats across a voxel. Gauss's rule converges fast, so precision is cheap."""
IN_PLANE = 0.4
"""The same within the slice's plane, under motion or a field gradient. One tissue gets all of it, since only echoes of
a long T2, or fat under its saturation, need such points."""
TERMS = 0.2
"""Pathways that are left out of a readout."""
CLASSES = 0.3
"""Interpolation from classes to voxels. It has up to ten dimensions, so precision is dear."""
SLAB_RANK = 0.1
"""The compression of a slab's amplitudes, which is followed by that of the family."""

# A moving subject has no classes and no ranks, so their shares go to these.
MOVING_POINTS, MOVING_TERMS = 0.3, 0.4
"""In place of POINTS and TERMS, since every voxel is followed at each point, and every term is encoded."""
LINE_WIDTH = 0.25
"""T2′ during the pulses, as a shift through the slice. To do better takes three times the work."""

# Of the magnetisation, over all slabs.
SILENT_SLABS = 0.15
"""Slabs that no pulse reaches. Their bounds are added as if all were in phase."""
FAINT = 0.25
"""Pathways that are left out of the slabs where they are faintest."""
FAMILY_RANK = 0.25
"""The compression of a family into a few maps, each of which must be encoded."""

# Of the encoding.
EXPANSIONS = 0.25
"""Each of: the power series in what changes, its faintest rows, and the sums over the voxels."""
RESPONSES = 0.1
"""The error of a change that is signal, at its strongest voxel. A small region's response then stays exact."""
OF_RESPONSE = 0.02
"""No share: the most that this error may be of the response itself, which a coarse tolerance would else swallow."""
FAINTEST_RESPONSE = 1e-4
"""No share: a response below this fraction of the signal is held as one of this size."""

SPENT, MOST_SPARE = 0.85, 2.0
"""The slabs seldom use all of their shares. The later steps then get up to twice theirs, until all come to SPENT."""

# Steps that cost little more when they are all but exact. They add nothing that counts.
PULSE_STEPS = 1 / 20
"""Steps of the RF raster that are merged into one."""
PULSE_TABLES = 1 / 30
"""Interpolation in a table of a pulse's effect."""
ONE_SIDE = 1 / 20
"""The dephasing by T2′ during a pulse, below which both sides of a spin echo share their maps."""
SWEEPS = 1 / 30
"""The integral across a voxel, in a readout that moves k along the slice direction."""

RARE = 4.0
"""Readouts that come once in a long run have little of its energy. Their families may err by this many tolerances."""
COARSEST = 0.1
"""The largest relative error of anything that is encoded at all, however faint."""
NOISIEST = 0.03
"""The largest tolerance that follows from the noise."""
TOLD = 0.01
"""The largest error that is only reported, where no tolerance was asked for and neither engine can do better."""
SPOILED = 1e-3
"""A signal that is spoiled to less than this fraction is held to the tolerance of that fraction."""
WEAKER = 0.6
"""A signal below this fraction of what the plan expected is planned again."""

CROWDED = 0.7
"""Of the most that a slab is allowed. One with a crowd of faint pathways errs at random, and so gets this. The squares
of all slabs would then come to the tolerance's. Few slabs need very many terms or classes, so each of those gets this
of its part of an error that only one tissue has."""

_COHERENCE = 0.75


def of_slab(norm: float, total: float, slabs: int, crowding: float) -> tuple[float, float]:
    """The signal against which one of `slabs` is held, if it has this `norm` of the `total`; and the most allowed.

    Each may err by its own signal and by a part of the total. That part would be 1 / slabs if all erred in phase and
    1 / √slabs if none did. Neighbours do and the others do not, so the exponent lies halfway. The divisor brings
    the sum of squares back to the total's. A graph that has grown costly may count on no coherence, and gets
    the fraction `crowding` of the total's square, since the many slabs with few pathways have no use for theirs.
    """
    usual = np.hypot(norm, total / slabs**_COHERENCE) / np.sqrt(1 + slabs ** (1 - 2 * _COHERENCE))
    return float(usual), float(max(np.hypot(norm, total * np.sqrt(crowding)), usual))


def spare(used: float, moving: bool) -> float:
    """The factor on the shares of all steps after the slabs, which have `used` this fraction of the tolerance."""
    later = FAINT**2 + (EXPANSIONS**2 if moving else FAMILY_RANK**2 + 3 * EXPANSIONS**2)
    return float(np.clip(np.sqrt(max(SPENT**2 - used**2, 0) / later), 1, MOST_SPARE))


def shares(energies: np.ndarray) -> np.ndarray:
    """Fractions of an error whose squares add up to 1: half of it evenly, and half by energy."""
    return np.sqrt(0.5 / max(len(energies), 1) + 0.5 * energies / (energies.sum() + 1e-300))
