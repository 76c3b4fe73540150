"""Face, neck and sinuses around one person's brain."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from spinloop.phantoms.grids import Span, ellipsoid
from spinloop.phantoms.objects import Phantom
from spinloop.phantoms.people.brains import Drawn, Given
from spinloop.phantoms.people.chance import stream
from spinloop.phantoms.skull import Skull

_STEP = 0.003  # The grid on which the shapes around the brain and the B0 map are made.
_BRAIN_REACH, _SCALP = np.array([0.075, 0.095, 0.078]), 0.016  # m from the isocentre in the template, and beyond that.
_LOWEST = -0.21
_WALL = 0.003
_CAVITY_SPREAD = 0.1  # Of each radius.

# Ellipsoids as centre and radii, in MNI mm.
_FLESH = (
    ((0, 22, -58), (64, 62, 68)),  # face
    ((0, -30, -135), (62, 66, 150)),  # neck
    ((0, -56, -62), (66, 70, 100)),  # the muscles of the nape, which run up to the occiput
)
_CAVITIES = (
    ((0, 76, -12), (20, 6, 13)),  # frontal sinus
    ((0, 44, -47), (15, 29, 17)),  # ethmoid cells and nasal cavity
    ((0, 12, -42), (16, 14, 12)),  # sphenoid sinus
    ((0, 2, -85), (13, 10, 28)),  # pharynx
    *(((side * 28, 46, -72), (13, 18, 16)) for side in (-1, 1)),  # maxillary sinuses
    *(((side * 56, -24, -46), (19, 13, 11)) for side in (-1, 1)),  # ear canals and mastoid cells
)


def head_around(
    brain: Drawn | Given, seed: int, voxel_size: ArrayLike, field: float, z_range: Span | None, diffusion: bool
) -> Phantom:
    placement, rng = brain.placement, stream(seed, "skull")
    half_size = np.round(_BRAIN_REACH * placement.scale + _SCALP, 3)
    counts = np.ceil(half_size / _STEP).astype(int) + 2
    lowest = [*-counts[:2], round(_LOWEST / _STEP)]
    axes = [np.arange(low, high + 1) * _STEP for low, high in zip(lowest, counts, strict=True)]

    def shapes(table: tuple, spread: float) -> np.ndarray:
        sizes = placement.scale * 1e-3 * np.exp(spread * np.clip(rng.standard_normal((len(table), 3)), -2, 2))
        each = zip(table, sizes, strict=True)
        return np.min(
            [ellipsoid(axes, placement.in_scanner(centre), radii * size) for (centre, radii), size in each], 0
        )

    skull = Skull.around(brain.outline(axes), axes, shapes(_FLESH, 0), shapes(_CAVITIES, _CAVITY_SPREAD), _WALL)
    head = skull.filled(brain.maps, half_size, voxel_size, field, z_range, diffusion, graded=True)
    return replace(head, to_mni=placement)
