"""Direct solutions for Cartesian scans, in which each column along the readout is a problem of its own."""

import numpy as np
from scipy import fft, sparse

from spinloop.parallel import serial, spans

_LARGEST_BLOCK = 64  # Voxels that fold together on a lattice.
_ZERO = 1e-3  # Of the point spread's peak.


def _inverses(gram: np.ndarray, seen: np.ndarray, damping: np.ndarray | float) -> np.ndarray:
    """Of (CᴴC ∘ `gram`) + damping, for the coils' maps `seen` (…, coil, voxel)."""
    normal = (seen.conj().swapaxes(-1, -2) @ seen).astype(complex) * gram
    return np.linalg.inv(normal + np.maximum(damping, 1e-9) * np.eye(normal.shape[-1])).astype(np.complex64)


def to_image(lines: np.ndarray) -> np.ndarray:
    """The unitary inverse FFT along the last two axes, (ky, kz), with both centres at n // 2."""
    axes = (-2, -1) if lines.shape[-1] > 1 else (-2,)
    return fft.fftshift(fft.ifftn(fft.ifftshift(lines, axes), axes=axes, norm="ortho", overwrite_x=True), axes)


class Folding:
    """Which voxels of a column alias onto each other, when lines are read with the factors `bands` (band, ky, kz).

    A line that was not read has the factor 0. `voxels` (block, member) holds flat indices into (band, y, z), and is
    None unless the lines form a lattice, on which a few voxels at a time fold together.
    """

    def __init__(self, bands: np.ndarray) -> None:
        self.bands, self._shape = bands.astype(np.complex64), bands.shape
        self._spread = fft.ifft2(fft.ifftshift(bands.conj()[:, None] * bands, (2, 3)))
        peaks = np.argwhere(np.abs(self._spread) > _ZERO * np.abs(self._spread).max())
        self.voxels: np.ndarray | None = None
        if len(peaks) > _LARGEST_BLOCK * len(bands):
            return
        y, z = np.indices(bands.shape[1:]).reshape(2, 1, -1)
        one, other, dy, dz = peaks.T[..., None]
        rows = np.ravel_multi_index((one, y + dy, z + dz), bands.shape, mode="wrap").ravel()
        columns = np.ravel_multi_index((other, y, z), bands.shape).ravel()
        graph = sparse.coo_array((np.ones(len(rows)), (rows, columns)), (bands.size,) * 2)
        count, block = sparse.csgraph.connected_components(graph, directed=False)
        if not np.ptp(np.bincount(block)) and bands.size <= _LARGEST_BLOCK * count:
            self.voxels = np.argsort(block, kind="stable").reshape(count, -1)

    def gram(self, voxels: np.ndarray) -> np.ndarray:
        """(block, member, member): EᴴE among `voxels`, for one uniform coil."""
        band, y, z = (own[..., None] for own in np.unravel_index(voxels, self._shape))
        return self._spread[band, band.swapaxes(1, 2), y - y.swapaxes(1, 2), z - z.swapaxes(1, 2)]


class Unfolded:
    """argmin ‖A x - y‖² + damping ‖x‖² through `maps` (coil, band, x, y, z), by one small inverse for each block.

    Without a lattice the whole column is one block. `damping` may be given for each voxel.
    """

    @serial()
    def __init__(self, folding: Folding, maps: np.ndarray, damping: np.ndarray | float) -> None:
        self._bands, self._conjugate = folding.bands.conj(), maps.conj()
        self._voxels = np.arange(folding.bands.size)[None] if folding.voxels is None else folding.voxels
        gram, seen = folding.gram(self._voxels), maps.transpose(2, 0, 1, 3, 4).reshape(maps.shape[2], len(maps), -1)
        each = np.broadcast_to(damping, maps.shape[1:]).swapaxes(0, 1).reshape(len(seen), -1)[:, self._voxels[:, None]]
        parts = spans(len(seen), 2**21 // gram.size)
        self._inverse = np.concatenate(
            [_inverses(gram, seen[p][:, :, self._voxels].swapaxes(1, 2), each[p]) for p in parts]
        )

    def __call__(self, lines: np.ndarray) -> np.ndarray:
        """(band, x, y, z) from `lines` (coil, x, ky, kz)."""
        pairs = zip(self._bands, self._conjugate.swapaxes(0, 1), strict=True)
        back = np.stack([np.sum(maps * to_image(lines * factors), axis=0) for factors, maps in pairs], axis=1)
        flat = back.reshape(len(back), -1)
        flat[:, self._voxels] = (self._inverse @ flat[:, self._voxels, None])[..., 0]
        return back.swapaxes(0, 1)


class Unwarped:
    """The same under a `field` (band, x, y, z) in Hz, for lines read at `times` (ky, kz) in s.

    Without `maps` each coil has an image of its own. The field's effect within a line is left out. `damping` may be
    given for each voxel.
    """

    @serial()
    def __init__(
        self,
        bands: np.ndarray,
        times: np.ndarray,
        field: np.ndarray,
        maps: np.ndarray | None,
        damping: np.ndarray | float,
    ) -> None:
        self._read, shape, width = bands[0] != 0, np.array(times.shape), field.shape[1]
        k, r = np.argwhere(self._read) - shape // 2, (np.indices(times.shape).reshape(2, -1).T - shape // 2) / shape
        still = bands[:, self._read].T[:, :, None] * np.exp(-2j * np.pi * k @ r.T)[:, None] / np.sqrt(times.size)
        turns = times[self._read][:, None] * field.swapaxes(0, 1).reshape(width, 1, -1)
        encoding = (still.reshape(len(k), -1) * np.exp(-2j * np.pi * turns)).astype(np.complex64)
        self._adjoint, self._shape = np.ascontiguousarray(encoding.conj().swapaxes(1, 2)), (len(bands), *times.shape)
        seen = (
            np.ones((width, 1, bands.size)) if maps is None else np.moveaxis(maps, 2, 0).reshape(width, len(maps), -1)
        )
        self._conjugate = None if maps is None else seen.conj().swapaxes(1, 2)
        each = np.broadcast_to(damping, field.shape).swapaxes(0, 1).reshape(width, 1, -1)
        self._inverse = _inverses(self._adjoint @ encoding, seen, each)

    def __call__(self, lines: np.ndarray) -> np.ndarray:
        """(band, x, y, z) from `lines` (coil, x, ky, kz); without maps, (coil, band, x, y, z)."""
        back = self._adjoint @ lines[:, :, self._read].transpose(1, 2, 0)
        if self._conjugate is not None:
            back = np.sum(back * self._conjugate, axis=2, keepdims=True)
        images = (self._inverse @ back).reshape(len(back), *self._shape, -1).transpose(4, 1, 0, 2, 3)
        return images if self._conjugate is None else images[0]
