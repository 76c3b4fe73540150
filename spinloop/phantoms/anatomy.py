"""A head around the MNI152 (ICBM 2009a symmetric) grey- and white-matter maps."""

from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from spinloop.caches import kept_arrays
from spinloop.data.events import GAMMA
from spinloop.phantoms.fields import AIR_PPM, BONE_PPM, dipole_field, head_b1, shim
from spinloop.phantoms.grids import Span, box_average, covering, ellipsoid, inside
from spinloop.phantoms.mni import HEAD, ISOCENTRE_MNI
from spinloop.phantoms.objects import Phantom, voxel_sizes
from spinloop.phantoms.tissues import tissue

_HALF_SIZE = (0.088, 0.108, 0.088)
_STEP = 0.002  # The grid on which the shapes around the brain and the B0 map are made.
_SMALLEST_FRACTION = 0.03

# Ellipsoids as centre and radii, in MNI mm.
_FACE_AND_NECK = (((0, 22, -58), (62, 60, 66)), ((0, -28, -125), (58, 62, 125)))
_CAVITIES = (
    ((0, 72, -14), (18, 6, 11)),  # frontal sinus
    ((0, 42, -47), (14, 26, 14)),  # ethmoid cells and nasal cavity
    ((0, 12, -45), (13, 12, 10)),  # sphenoid sinus
    *(((side * 27, 46, -72), (12, 16, 14)) for side in (-1, 1)),  # maxillary sinuses
    *(((side * 58, -22, -50), (15, 9, 8)) for side in (-1, 1)),  # ear canals and mastoid cells
)


@dataclass(frozen=True)
class _Anatomy:
    """The templates on their `fine` axes; signed distances and the field in ppm on the `coarse` axes."""

    fine: list[np.ndarray]
    grey: np.ndarray
    white: np.ndarray
    coarse: list[np.ndarray]
    to_brain: np.ndarray
    to_skin: np.ndarray
    to_cavity: np.ndarray
    solid: np.ndarray
    field_ppm: np.ndarray


def _signed_distance(mask: np.ndarray) -> np.ndarray:
    edt = ndimage.distance_transform_edt
    steps = np.where(mask, 0.5 - edt(mask), edt(~mask) - 0.5)
    return ndimage.gaussian_filter(steps.astype(np.float32), 1.0) * _STEP


@cache
def _anatomy() -> _Anatomy:
    """It takes seconds to make, and depends only on this package's code and on nilearn's templates."""
    code = (Path(__file__).with_name(f"{name}.py").read_bytes() for name in ("anatomy", "fields", "grids", "mni"))
    arrays = kept_arrays("head", [*code, version("nilearn").encode()], _made)
    fine, coarse = ([arrays.pop(f"{grid}_{axis}") for axis in "xyz"] for grid in ("fine", "coarse"))
    return _Anatomy(fine=fine, coarse=coarse, **arrays)


def _made() -> dict[str, np.ndarray]:
    from nilearn.datasets import load_mni152_gm_template, load_mni152_wm_template  # Slow to import.

    templates = load_mni152_gm_template(), load_mni152_wm_template()
    grey, white = (np.asarray(template.dataobj, np.float32) for template in templates)
    affine = templates[0].affine
    fine = [(affine[a, 3] + affine[a, a] * np.arange(grey.shape[a])) * 1e-3 - ISOCENTRE_MNI[a] for a in range(3)]
    coarse = [np.arange(low, high + 1) * _STEP for low, high in ((-48, 48), (-58, 58), (-90, 48))]

    def shapes(table: tuple) -> np.ndarray:
        return np.min([ellipsoid(coarse, np.array(c) * 1e-3 - ISOCENTRE_MNI, np.array(r) * 1e-3) for c, r in table], 0)

    brain = box_average(grey + white, fine, coarse, [_STEP] * 3) > 0.4
    closed = _signed_distance(_signed_distance(brain) < 0.008) < -0.008
    to_brain = _signed_distance(ndimage.binary_fill_holes(closed | brain))
    to_skin = ndimage.gaussian_filter(np.minimum(to_brain - 0.013, shapes(_FACE_AND_NECK)), 1.5)
    to_cavity = np.maximum(shapes(_CAVITIES), 0.005 - to_brain)
    solid = inside(to_skin, 1.5 * _STEP) * inside(-to_cavity, 1.5 * _STEP)
    bone = inside(to_brain - 0.007, 2 * _STEP) - inside(to_brain - 0.002, 2 * _STEP)
    field = dipole_field(solid * (BONE_PPM * bone - AIR_PPM), [_STEP] * 3)
    field = shim(field, brain, coarse).astype(np.float32)
    axes = {
        f"{grid}_{name}": own[i] for grid, own in (("fine", fine), ("coarse", coarse)) for i, name in enumerate("xyz")
    }
    distances = {"to_brain": to_brain, "to_skin": to_skin, "to_cavity": to_cavity}
    return {"grey": grey, "white": white, "solid": solid, "field_ppm": field, **distances, **axes}


def head(
    voxel_size: ArrayLike = 0.002, field: float = 3.0, *, z_range: Span | None = None, diffusion: bool = False
) -> Phantom:
    """Grey and white matter, CSF, scalp fat and muscle, around a skull that gives no signal.

    B0 comes from the susceptibility of tissue, bone and air, shimmed to second order over the brain.
    `z_range` (m) keeps a slab of the head, with the fields of the whole. `diffusion` gives the tissues theirs.
    """
    size = voxel_sizes(voxel_size)
    axes, centre = covering(_HALF_SIZE, size, z_range)
    anatomy = _anatomy()
    # Layers are cut on a grid of 1 mm, so that their edges are as sharp as the templates'.
    fine = [
        np.arange(np.floor((x[0] - d) * 1e3), (x[-1] + d) * 1e3 + 1) * 1e-3 for x, d in zip(axes, size, strict=True)
    ]
    fine = [axis[np.abs(axis) <= half + 1e-9] for axis, half in zip(fine, _HALF_SIZE, strict=True)]
    grey, white = (box_average(m, anatomy.fine, fine, [1e-6] * 3) for m in (anatomy.grey, anatomy.white))
    to_brain, to_skin, to_cavity = (
        box_average(m, anatomy.coarse, fine, [1e-6] * 3) for m in (anatomy.to_brain, anatomy.to_skin, anatomy.to_cavity)
    )
    cranium = inside(to_brain - 0.002, 1e-3)
    outside = inside(to_skin, 1e-3) * inside(0.007 - to_brain, 1e-3) * inside(-to_cavity, 1e-3)
    fat = outside * (inside(to_skin + 0.002, 1e-3) - inside(to_skin + 0.006, 1e-3))
    layers = {
        "grey": grey * cranium,
        "white": white * cranium,
        "csf": np.maximum(1 - grey - white, 0) * cranium,
        "fat": fat,
        "muscle": outside - fat,
    }
    fractions = np.array([box_average(layer, fine, axes, size) for layer in layers.values()])
    filled = fractions.sum(axis=0)
    fractions[fractions < _SMALLEST_FRACTION] = 0
    fractions *= filled / np.maximum(fractions.sum(axis=0), 1e-6)

    # The mean over the tissue in each voxel, since the field jumps at the border to air.
    weight = anatomy.solid**2 + 1e-4
    field_ppm, share = (box_average(m, anatomy.coarse, axes, size) for m in (anatomy.field_ppm * weight, weight))
    return Phantom(
        size,
        tuple(tissue(name, fraction, field, diffusion) for name, fraction in zip(layers, fractions, strict=True)),
        off_resonance=field_ppm / np.maximum(share, 1e-9) * np.float32(GAMMA * field * 1e-6),
        b1=head_b1(axes, field),
        centre=centre,
        field=field,
        to_mni=HEAD,
    )
