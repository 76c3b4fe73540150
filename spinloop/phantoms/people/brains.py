"""One person's brain: drawn from the MNI152 template, or given as maps."""

import warnings
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import ndimage, special

from spinloop.data.image import Image
from spinloop.errors import InputError, InputWarning
from spinloop.phantoms.anatomy import template
from spinloop.phantoms.mni import ISOCENTRE_MNI
from spinloop.phantoms.people.chance import Smooth, stream

_MEAN_SIZE = 0.92  # The template holds 1.7 litres of grey and white matter, and this leaves 1.3.
_SIZE_SPREAD, _AXIS_SPREAD = 0.035, 0.025  # Of the length along all axes together, and along each.
_WARP, _WARP_WIDTH = (
    0.0015,
    0.016,
)  # m: the smooth displacement along each axis, and the distance over which it changes.
_FOLD_WIDTHS = 0.004, 0.008  # m. Noise between these blurs is zero on sheets about 15 mm apart, which become sulci.
_FOLDING = 0.6, 1.1  # Of the white and the pial border. With 1, each tissue is anywhere as often as the template says.
_SHARPNESS = 3.0  # A border is about a voxel of 1 mm wide.
_BRAIN = 0.4  # Of grey and white matter together.
_SIZES = 0.55, 1.35  # Of a brain against the template, from a newborn's up.
_CLEARLY = 0.02  # By this much a turned brain must correlate better with the template.


@dataclass(frozen=True, eq=False)
class Placement:
    """From positions (…, 3) in the scanner to MNI's, in m, for a head of `scale` times the template's size."""

    scale: np.ndarray
    warp: tuple[Smooth, ...] = ()

    def __call__(self, positions: np.ndarray) -> np.ndarray:
        places = positions / self.scale + ISOCENTRE_MNI
        for axis, own in enumerate(self.warp):
            places[..., axis] += _WARP * own.at(positions)
        return places

    def in_scanner(self, mni_mm: np.ndarray) -> np.ndarray:
        """About where MNI coordinates lie, in m: without the warp."""
        return (np.asarray(mni_mm) * 1e-3 - ISOCENTRE_MNI) * self.scale


class Drawn:
    """The template, scaled and warped. Its probabilities become sharp borders, which wind as a random map does."""

    def __init__(self, seed: int) -> None:
        rng = stream(seed, "shape")
        self._folds = Smooth.drawn(_FOLD_WIDTHS[0], stream(seed, "folds"), _FOLD_WIDTHS[1])
        normal = np.clip(rng.standard_normal(4), -2.5, 2.5)
        scale = _MEAN_SIZE * np.exp(_SIZE_SPREAD * normal[0] + _AXIS_SPREAD * normal[1:])
        self.placement = Placement(scale, tuple(Smooth.drawn(_WARP_WIDTH, rng) for _ in range(3)))

    def probabilities(self, axes: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Of grey and of white matter."""
        own, grids = template(), np.meshgrid(*axes, indexing="ij", sparse=True)
        parts = zip(grids, self.placement.scale, self.placement.warp, own.axes, strict=True)
        index = [(_WARP * warp.on(axes) + (x / scale - axis[0]).astype("f")) * 1e3 for x, scale, warp, axis in parts]
        near = own.skull.to_brain
        steps = zip(own.axes, own.skull.axes, index, strict=True)
        coarse = [
            np.clip((i * 1e-3 + (a[0] - b[0])) / (b[1] - b[0]) + 0.5, 0, len(b) - 1).astype(np.int16)
            for a, b, i in steps
        ]
        where = near[tuple(coarse)] < 0.004
        maps, index = np.zeros((2, *where.shape), np.float32), [i[where] for i in index]
        for out, values in zip(maps, (own.grey, own.white), strict=True):
            out[where] = ndimage.map_coordinates(values, index, order=1)
        return maps[0], maps[1]

    def outline(self, axes: list[np.ndarray]) -> np.ndarray:
        return np.add(*self.probabilities(axes)) > _BRAIN

    def maps(self, axes: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """One threshold decides both borders, so grey matter lies between white matter and CSF."""
        grey, white = self.probabilities(axes)
        where = grey + white > 0
        threshold = special.ndtri(np.clip(2 * special.ndtr(-np.abs(self._folds.on(axes)[where])), 0.02, 0.98))
        inner, both = (
            np.clip(0.5 + _SHARPNESS * (special.ndtri(np.clip(own, 1e-6, 1 - 1e-6)) - depth * threshold), 0, 1)
            for own, depth in zip((white[where], (grey + white)[where]), _FOLDING, strict=True)
        )
        grey[where], white[where] = np.maximum(both - inner, 0), inner
        return grey, white


def _fractions(image: Image, name: str) -> Image:
    if image.data.ndim < 3 or image.data.size != np.prod(image.data.shape[:3]) or np.iscomplexobj(image.data):
        raise InputError(f"The map of {name} has the shape {image.data.shape}. Give one real volume.")
    data = np.nan_to_num(image.data.reshape(image.data.shape[:3]).astype(np.float32), posinf=np.inf, neginf=-np.inf)
    if data.min() < -0.05 or not 0.3 < data.max() <= 1.05:
        raise InputError(
            f"The map of {name} runs from {data.min():g} to {data.max():g}. Give fractions from 0 to 1: divide percent "
            "by 100 and bytes by 255, and give each label of a segmentation a map of its own."
        )
    return Image(np.clip(data, 0, 1), image.affine)


class Given:
    """A user's maps. Their middle goes where the template's is, and they are turned if they face the wrong way.

    CSF fills whatever of the cranium grey and white matter leave. Its map only says how far out the cranium reaches.
    """

    def __init__(self, grey: Image, white: Image, csf: Image) -> None:
        self._maps = [_fractions(*own) for own in ((grey, "grey matter"), (white, "white matter"), (csf, "CSF"))]
        own = template()
        inside = np.argwhere(own.grey[::2, ::2, ::2] + own.white[::2, ::2, ::2] > _BRAIN) * 0.002
        self._usual, usual = _box(inside + [axis[0] for axis in own.axes])
        places = np.vstack([image.positions()[image.data > _BRAIN / 2] for image in self._maps[:2]])
        self._middle, size = _box(places)
        self.placement, self._signs = Placement(size / usual), np.ones(3)
        if not _SIZES[0] < self.placement.scale.min() <= self.placement.scale.max() < _SIZES[1]:
            raise InputError(
                f"The maps' brain measures {size[0] * 1e3:.3g} × {size[1] * 1e3:.3g} × {size[2] * 1e3:.3g} mm. "
                "Give maps of a whole human brain, with their voxel size in the header."
            )
        self._orient()

    def _sampled(self, image: Image, axes: list[np.ndarray]) -> np.ndarray:
        grids = np.meshgrid(*axes, indexing="ij", sparse=True)
        middles = zip(grids, self._usual * self.placement.scale, self._signs, self._middle, strict=True)
        places = [(grid - usual) * sign + middle for grid, usual, sign, middle in middles]
        index = [
            sum(((slope * place).astype("f") for slope, place in zip(row[:3], places, strict=True)), np.float32(row[3]))
            for row in np.linalg.inv(image.affine)[:3]
        ]
        return ndimage.map_coordinates(image.data, index, order=1, mode="grid-constant")

    def _orient(self) -> None:
        """Compare with the template: in each direction along y and z, and with the maps in any order."""
        axes = [np.arange(-half, half + 1) * 0.004 for half in (22, 27, 22)]
        usual = ndimage.gaussian_filter(np.array(template().maps(axes)), (0, 1, 1, 1))
        axes, found = [axis * scale for axis, scale in zip(axes, self.placement.scale, strict=True)], {}
        for y, z in product((1, -1), repeat=2):
            self._signs = np.array([y * z, y, z])
            own = ndimage.gaussian_filter(np.array([self._sampled(image, axes) for image in self._maps]), (0, 1, 1, 1))
            found[y, z] = np.corrcoef(own[:2].sum(axis=0).ravel(), usual.sum(axis=0).ravel())[0, 1], own
        y, z = max(found, key=lambda signs: found[signs][0] + _CLEARLY * (signs == (1, 1)))
        self._signs, own = np.array([y * z, y, z]), found[y, z][1]
        if own.sum(axis=0).max() > 1.2:
            raise InputError(
                "The maps of grey matter, white matter and CSF add up to over 1. Give three different ones."
            )
        likeness = np.corrcoef(np.vstack([usual, own]).reshape(5, -1))[:2, 2:]
        if likeness.argmax(axis=1).tolist() != [0, 1]:
            grey, white = (("grey matter", "white matter", "CSF")[i] for i in likeness.argmax(axis=1))
            raise InputError(
                f"Grey matter looks most like the map given as {grey}, and white matter like {white}. Give each map "
                "under its own name."
            )
        if (y, z) != (1, 1):
            wrong = " and ".join(words for words, sign in (("back to front", y), ("upside down", z)) if sign < 0)
            message = f"By their headers the maps' brain lies {wrong}. It is turned round; check its left and right."
            warnings.warn(message, InputWarning, stacklevel=2)

    def outline(self, axes: list[np.ndarray]) -> np.ndarray:
        """The skull is built 2 mm outside this."""
        grey, white, csf = (self._sampled(image, axes) for image in self._maps)
        return (grey + white > _BRAIN) | ndimage.binary_erosion(grey + white + csf > 0.5)

    def maps(self, axes: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        grey, white = (self._sampled(image, axes) for image in self._maps[:2])
        total = np.maximum(grey + white, 1)
        return grey / total, white / total


def _box(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The middle and the size of the box that holds all but stray ones of `places` (point, 3)."""
    low, high = np.percentile(places, [0.3, 99.7], axis=0)
    return (low + high) / 2, high - low
