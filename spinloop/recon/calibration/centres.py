"""The fully sampled centre of each slice's k-space, on the grid of the scan to be calibrated."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import sigpy as sp

from spinloop.data.geometry import Geometry
from spinloop.kspace.counting import firsts
from spinloop.kspace.coverage import has_gaps
from spinloop.kspace.record import KSpace
from spinloop.parallel import thread_map
from spinloop.recon.calibration.espirit import WIDEST, espirit, own_scale, smooth_images, smooth_phase
from spinloop.recon.calibration.grappa import Grappa
from spinloop.recon.calibration.sources import SMALLEST, Source, central_block
from spinloop.recon.epi.lines import Lines
from spinloop.recon.operators.fourier import Nufft
from spinloop.recon.operators.model import Encoding
from spinloop.recon.prepared import Cartesian, NonCartesian, Prepared, prepare
from spinloop.recon.solvers.iterative import least_squares

_DAMPING, _ITERATIONS = 1e-3, 25
_KERNEL_DAMPING = 1e-4
_FAINT, _FAINTEST = 0.2, 4.0


@dataclass(frozen=True, eq=False)
class Centre:
    """`k` (coil, kx, ky, kz), of which the central `widths` cells can be trusted."""

    k: np.ndarray
    widths: np.ndarray

    def block(self) -> np.ndarray:
        """(coil, ky, kz, x): the trusted lines as profiles."""
        return np.moveaxis(sp.ifft(sp.resize(self.k, [*self.k.shape[:2], *self.widths[1:]]), axes=(1,)), 1, -1)


@dataclass(frozen=True, eq=False)
class Maps:
    """ESPIRiT's `maps` (coil, x, y, z) of the whitened coils, with unit norm.

    `scale` turns an image made with them into the coils' own root sum of squares, and `phase` is a smooth image's.
    `faintness` is 1 in the object, and grows as the calibration's image falls below a fifth of its plane's level.
    """

    maps: np.ndarray
    scale: np.ndarray
    phase: np.ndarray
    faintness: np.ndarray

    @classmethod
    def of(cls, centre: Centre, white: np.ndarray, crop: float) -> "Maps":
        """A slab is calibrated plane by plane: across z if all its partitions were read, and else along the readout."""
        k, axis = np.tensordot(white, centre.k, 1), 3 if centre.widths[2] == centre.k.shape[3] else 1
        planes, widths = np.moveaxis(sp.ifft(k, axes=(axis,)), axis, 0), np.delete(centre.widths, axis - 1).tolist()
        maps = np.stack(thread_map(lambda plane: espirit(plane, widths, crop), planes), axis=axis)
        image = np.linalg.norm(smooth_images(k), axis=0)
        level = np.maximum(np.percentile(image, 95, axis=(0, 1)), 1e-3 * image.max())
        faintness = np.clip(_FAINT * level / np.maximum(image, 1e-30), 1, _FAINTEST) ** 4
        return cls(maps, own_scale(maps, white), smooth_phase(k, maps), faintness.astype(np.float32))


def read_centres(source: Source, scan: Prepared, mended: bool = True) -> list[Centre]:
    """One for each slice of `scan`. Unless `mended` is off, they are fit for coil maps and not only for GRAPPA."""
    target, own = scan.kspace.geometry, source.kspace.geometry
    same = source.geometry is target or (
        own.shape == target.shape and np.allclose(own.affine, target.affine, atol=1e-5)
    )
    nearest = np.argmin(np.abs(target.positions[:, None] - own.positions), axis=1).tolist()
    read = _reader(source, scan)
    centres = {
        n: Centre(read(source.adcs[n]), source.widths[n]) for n in (set(nearest) if same else range(len(source.adcs)))
    }
    if same and mended and isinstance(scan, Cartesian) and _in_segments(source) and scan.kspace.multiband == 1:
        return [_through_first_frame(centres[own], scan, number) for number, own in enumerate(nearest)]
    if same:
        return [centres[number] for number in nearest]
    return [_resampled(list(centres.values()), own, target, place) for place in target.positions]


def _in_segments(source: Source) -> bool:
    """Whether each slice of a 2D calibration was read by several echo trains."""
    shots = len(np.unique(source.kspace.shot[source.adcs[0]]))
    return source.geometry.cartesian and source.geometry.dimensions == 2 and 1 < shots <= len(source.adcs[0]) / 4


def _through_first_frame(centre: Centre, scan: Cartesian, packet: int) -> Centre:
    """The first frame, completed by GRAPPA from the `centre`, if it is one accelerated shot.

    Segments that were read a breath apart leave a ghost, which ESPIRiT takes for sensitivity. GRAPPA's kernels are
    little harmed by it, and a single shot has none.
    """
    adcs = next(filter(len, scan.kspace.images[packet :: len(scan.kspace.packets)]))
    lines, mask = scan.gridded(adcs)
    if np.ptp(scan.kspace.shot[adcs]) or not has_gaps(mask):
        return centre
    kernel = Grappa(centre.block(), mask, _KERNEL_DAMPING)
    filled = kernel.completed(lines)
    return Centre(sp.fft(filled, axes=(1,)), np.minimum(centre.widths, [WIDEST, *central_block(kernel.mask)]))


def _reader(source: Source, scan: Prepared) -> Callable[[np.ndarray], np.ndarray]:
    """A function from the ADCs of a slice to its k-space."""
    kspace = source.kspace
    if not kspace.geometry.cartesian:
        free = scan if kspace is scan.kspace else prepare(kspace)
        assert isinstance(free, NonCartesian)
        return lambda adcs: _by_least_squares(free, np.sort(adcs))
    if (
        isinstance(scan, Cartesian)
        and kspace.timeline is scan.kspace.timeline
        and source.geometry is scan.kspace.geometry
    ):
        if kspace is scan.kspace:
            return lambda adcs: sp.fft(scan.gridded(adcs)[0], axes=(1,))
        return lambda adcs: _from_lines(scan.lines, _steadier(scan.kspace, adcs))
    lines = Lines(kspace, scan.corrections.ghosts, scan.corrections.gradient_delay or 0.0, source.geometry)
    return lambda adcs: _from_lines(lines, adcs)


def _from_lines(lines: Lines, adcs: np.ndarray) -> np.ndarray:
    """The segments of an EPI are brought to one phase and height by their navigators. A breath apart, they differ."""
    profiles, pulse = lines.profiles(adcs), lines.kspace.trajectory.pulse
    shots, navigators = np.unique(pulse[adcs]), np.flatnonzero(lines.navigator)
    navigators = navigators[firsts(pulse[navigators])]
    navigators = navigators[np.isin(pulse[navigators], shots)]
    if 1 < len(shots) == len(navigators) < len(adcs) and np.ptp(lines.kspace.paths.number[navigators]) == 0:
        echoes = lines.profiles(navigators)
        factors = np.einsum("cx,csx->s", echoes[:, -1], echoes.conj()) / np.maximum(
            np.sum(np.abs(echoes) ** 2, axis=(0, 2)), 1e-30
        )
        profiles *= factors[np.searchsorted(shots, pulse[adcs]), None]
    return sp.fft(lines.gridded(profiles, adcs)[0], axes=(1,))


def _by_least_squares(scan: NonCartesian, adcs: np.ndarray) -> np.ndarray:
    sampling, data = scan.scattered(adcs, scan.kspace.samples(adcs)).samples()
    images = least_squares(Encoding(sampling, (len(data), 1, *scan.shape)), data, _DAMPING, _ITERATIONS)
    return sp.fft(images.reshape(len(data), *scan.kspace.geometry.matrix), axes=(1, 2, 3))


def _steadier(kspace: KSpace, adcs: np.ndarray) -> np.ndarray:
    """The `adcs` of a segmented reference, with its first shot replaced by the same shot of the first frame.

    Without dummies the first shot is much the brightest, which would put a ghost into the calibration.
    """
    first = kspace.shot[adcs] == kspace.shot[adcs[0]]
    frame = next(filter(len, kspace.images[kspace.packet[adcs[0]] :: len(kspace.packets)]))
    if (
        first.all()
        or kspace.multiband > 1
        or not np.array_equal(kspace.paths.number[frame], kspace.paths.number[adcs[first]])
    ):
        return adcs
    alike = np.allclose(kspace.times(frame), kspace.times(adcs[first]), atol=1e-5)
    return np.concatenate([adcs[~first], frame]) if alike else adcs


def _resampled(centres: list[Centre], source: Geometry, target: Geometry, place: float) -> Centre:
    """The coils' images of the `centres`, at the voxels of the slice or slab of `target` that lies at `place`."""
    voxels = (np.moveaxis(np.indices(tuple(target.matrix)), 0, -1) - target.matrix // 2) * target.voxel_size + [
        0,
        0,
        place,
    ]
    points = (voxels.reshape(-1, 3) @ target.axes + target.offset - source.offset) @ source.axes.T
    nearest, axes = np.argmin(np.abs(points[:, 2:] - source.positions), axis=1), source.dimensions
    points[:, 2] -= source.positions[nearest]
    inside = np.all(np.abs(points[:, :axes]) <= source.fov[:axes] / 2, axis=1)
    images = np.zeros((len(centres[0].k), len(points)), np.complex64)
    for number in np.unique(nearest[inside]):
        own, centre = inside & (nearest == number), centres[number]
        k = sp.resize(centre.k, [len(images), *centre.widths]).reshape(len(images), *centre.widths[:axes])
        images[:, own] = Nufft(k.shape, -points[own, :axes] / source.fov[:axes] * centre.widths[:axes])(k)
    finest = np.min([centre.widths[:2] / source.fov[:2] for centre in centres])
    widths = np.minimum(
        [*np.clip(finest * target.fov[:2], SMALLEST[0], WIDEST).astype(int), target.matrix[2]], target.matrix
    )
    return Centre(sp.fft(images.reshape(-1, *target.matrix), axes=(1, 2, 3)), widths)
