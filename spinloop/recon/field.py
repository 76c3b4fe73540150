"""B0 maps from two echoes, and EPI reconstructed with them."""

import numpy as np
from scipy import fft, ndimage

from spinloop.data.geometry import Geometry
from spinloop.data.image import Image
from spinloop.data.raw import RawData
from spinloop.errors import InputError
from spinloop.formats.files import PathLike
from spinloop.formats.nifti import read_nifti
from spinloop.formats.scans import read_raw
from spinloop.kspace.record import Layout
from spinloop.recon.epi.lines import Lines

_DAMPING = 0.02  # Where the field squeezes voxels together, they cannot be told apart again.


def field_map(raw: RawData) -> Image:
    """Off-resonance in Hz from the first two echoes of a Cartesian gradient echo, such as `gre` with `echoes=2`.

    It lies within ±1 / (2 ΔTE), and is continued smoothly into places without signal.
    """
    layout = Layout(raw.timeline)
    g, (adcs, times) = layout.geometry, layout.echoes
    te = (times - layout.trajectory.origins[adcs, 3])[:2, 0] if g.cartesian and g.dimensions > 1 else np.zeros(0)
    if len(te) < 2 or not abs(te[1] - te[0]) > 1e-5:
        raise InputError(f"{raw.timeline.name} has no two Cartesian echoes. Scan the field map as gre with echoes=2.")
    lines, slices = Lines(raw, layout), len(g.positions)

    def images(own: np.ndarray) -> np.ndarray:
        return fft.fftshift(fft.ifft2(lines.gridded(lines.profiles(own), own)[0]), axes=(2, 3))

    pairs = zip(layout.images[:slices], layout.images[slices:], strict=False)
    product = np.concatenate([np.sum(images(second) * images(first).conj(), axis=0) for first, second in pairs], axis=2)
    product = np.sign(product) * np.sqrt(np.abs(product))
    near, far = (ndimage.gaussian_filter(product, width * (np.arange(3) < g.dimensions)) for width in (0.6, 3))
    return Image(np.angle(near + 0.03 * far) / np.float32(-2 * np.pi * (te[1] - te[0])), g.affine).canonical()


def field_on(source: PathLike, grid: Geometry) -> np.ndarray:
    """A NIfTI map in Hz, or the `field_map` of a file of raw data, at the voxels of `grid`."""
    image = read_nifti(source) if str(source).endswith((".nii", ".nii.gz")) else field_map(read_raw(source))
    if image.data.ndim != 3 or np.iscomplexobj(image.data):
        raise InputError(f"{source} must hold one real volume, in Hz.")
    places = Image(np.empty(grid.shape, bool), grid.affine).positions()
    index = np.moveaxis((places - image.affine[:3, 3]) @ np.linalg.inv(image.affine[:3, :3]).T, -1, 0)
    middles = index[:, grid.shape[0] // 2, grid.shape[1] // 2].T
    if np.any((middles < -0.51) | (middles > np.array(image.data.shape) - 0.49)):
        raise InputError(f"The field map {source} does not cover the scan's slices. Scan it with the same ones.")
    return ndimage.map_coordinates(np.nan_to_num(image.data).astype(float), index, order=1, mode="nearest")


def unwarping(field: np.ndarray, times: np.ndarray, read: np.ndarray) -> np.ndarray:
    """(x, y, line): for each column the damped least-squares inverse of the EPI signal equation.

    That is s[line] = Σ ρ[y] exp(-i 2π (k y / n + field[x, y] · times[line])) / √n for the lines that were `read`,
    with `times` in s from the echo. The much smaller shift along the readout is left out.
    """
    size = len(times)
    index = np.arange(size) - size // 2
    cycles = np.outer(index, index) / size + times[:, None] * field[:, None, :]
    a = np.exp(-2j * np.pi * cycles) * read[:, None] / np.sqrt(size)
    inverse = np.linalg.solve(a @ a.conj().swapaxes(1, 2) + _DAMPING * np.eye(size), a).conj().swapaxes(1, 2)
    return (inverse * (1 + _DAMPING)).astype(np.complex64)
