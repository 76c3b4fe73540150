"""What lies around a brain: skull, scalp, face and neck, and the field that they and the air give."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from spinloop.data.events import GAMMA
from spinloop.parallel import spans, thread_map
from spinloop.phantoms.fields import AIR_PPM, BONE_PPM, dipole_field, head_b1, shim
from spinloop.phantoms.grids import Span, box_average, covering, inside
from spinloop.phantoms.objects import Phantom, voxel_sizes
from spinloop.phantoms.slopes import slopes
from spinloop.phantoms.tissues import tissue

BrainMaps = Callable[[list[np.ndarray]], tuple[np.ndarray, np.ndarray]]
"""From the axes of a grid of 1 mm to its fractions of grey and of white matter."""

_SMALLEST_FRACTION = 0.03
_PLANES = 16  # So many planes of 1 mm stay in the cache.
_TISSUES = "grey", "white", "csf", "fat", "muscle"
_GRADED = "grey", "white", "csf"  # The many echoes of saturated fat would take several times as long with it.


def _signed_distance(mask: np.ndarray, step: float) -> np.ndarray:
    edt = ndimage.distance_transform_edt
    steps = np.where(mask, 0.5 - edt(mask), edt(~mask) - 0.5)
    return ndimage.gaussian_filter(steps.astype(np.float32), 1.0) * step


@dataclass(frozen=True)
class Skull:
    """On the cubic grid `axes`: signed distances in m, the `solid` fraction, and the shimmed field in ppm."""

    axes: list[np.ndarray]
    to_brain: np.ndarray
    to_skin: np.ndarray
    to_cavity: np.ndarray
    solid: np.ndarray
    field_ppm: np.ndarray

    @classmethod
    def around(
        cls, brain: np.ndarray, axes: list[np.ndarray], to_flesh: np.ndarray, to_air: np.ndarray, wall: float
    ) -> "Skull":
        """From the mask of the `brain`, and the signed distances to face and neck and to the cavities in them.

        No cavity comes closer to the brain than `wall` m.
        """
        step = round(float(axes[0][1] - axes[0][0]), 9)
        closed = _signed_distance(_signed_distance(brain, step) < 0.008, step) < -0.008
        to_brain = _signed_distance(ndimage.binary_fill_holes(closed | brain), step)
        to_skin = ndimage.gaussian_filter(np.minimum(to_brain - 0.013, to_flesh), 1.5)
        to_cavity = np.maximum(to_air, wall - to_brain)
        solid = inside(to_skin, 1.5 * step) * inside(-to_cavity, 1.5 * step)
        bone = inside(to_brain - 0.007, 2 * step) - inside(to_brain - 0.002, 2 * step)
        field = dipole_field(solid * (BONE_PPM * bone - AIR_PPM), [step] * 3)
        return cls(axes, to_brain, to_skin, to_cavity, solid, shim(field, brain, axes).astype(np.float32))

    def _layers(self, brain: BrainMaps, fine: list[np.ndarray]) -> tuple[np.ndarray, ...]:
        """The fraction of each of the `_TISSUES`."""
        grey, white = brain(fine)
        to_brain, to_skin, to_cavity = (
            box_average(own, self.axes, fine, [1e-6] * 3) for own in (self.to_brain, self.to_skin, self.to_cavity)
        )
        cranium = inside(to_brain - 0.002, 1e-3)
        outside = inside(to_skin, 1e-3) * inside(0.007 - to_brain, 1e-3) * inside(-to_cavity, 1e-3)
        fat = outside * (inside(to_skin + 0.002, 1e-3) - inside(to_skin + 0.006, 1e-3))
        return grey * cranium, white * cranium, np.maximum(1 - grey - white, 0) * cranium, fat, outside - fat

    def filled(
        self,
        brain: BrainMaps,
        half_size: ArrayLike,
        voxel_size: ArrayLike,
        field: float,
        z_range: Span | None,
        diffusion: bool,
        graded: bool = False,
    ) -> Phantom:
        """The head within ±`half_size` m. If it is `graded`, B0 has its gradient inside each voxel of the brain."""
        size = voxel_sizes(voxel_size)
        axes, centre = covering(half_size, size, z_range)
        # Layers are cut on a grid of 1 mm, so that their edges are as sharp as the templates'.
        fine = [
            np.arange(np.floor((x[0] - d) * 1e3), (x[-1] + d) * 1e3 + 1) * 1e-3 for x, d in zip(axes, size, strict=True)
        ]
        fine = [axis[np.abs(axis) <= half + 1e-9] for axis, half in zip(fine, np.ravel(half_size), strict=True)]

        def across(planes: slice) -> list[np.ndarray]:
            """Each layer in some fine planes of x, averaged along y and z."""
            some = [fine[0][planes], *fine[1:]]
            return [box_average(own, some, [None, *axes[1:]], size) for own in self._layers(brain, some)]

        planes = zip(*thread_map(across, spans(len(fine[0]), _PLANES)), strict=True)
        fractions = np.array([box_average(np.concatenate(own), fine, [axes[0], None, None], size) for own in planes])
        filled = fractions.sum(axis=0)
        fractions[fractions < _SMALLEST_FRACTION] = 0
        fractions *= filled / np.maximum(fractions.sum(axis=0), 1e-6)
        # Means are over the tissue in each voxel, since the field jumps at the border to air.
        weight = self.solid**2 + 1e-4
        share = np.maximum(box_average(weight, self.axes, axes, size), 1e-9)

        def hertz(ppm: np.ndarray) -> np.ndarray:
            return box_average(ppm * weight, self.axes, axes, size) / share * np.float32(GAMMA * field * 1e-6)

        gradient = None
        if graded:
            own = slopes(self.field_ppm, self.solid > 0.99, [float(axis[1] - axis[0]) for axis in self.axes])
            gradient = np.stack([hertz(own[..., axis]) for axis in range(3)], axis=-1)
        tissues = (tissue(name, fraction, field, diffusion) for name, fraction in zip(_TISSUES, fractions, strict=True))
        return Phantom(
            size,
            tuple(replace(own, graded=own.name in _GRADED) if graded else own for own in tissues),
            off_resonance=hertz(self.field_ppm),
            b1=head_b1(axes, field),
            centre=centre,
            field=field,
            field_gradient=gradient,
        )
