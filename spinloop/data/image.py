"""Images with their geometry."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal

import nibabel as nib
import numpy as np
from scipy import ndimage

from spinloop.data import PathLike, above
from spinloop.data.parameters import ScanParameters
from spinloop.errors import InputError
from spinloop.resources import require_memory

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Space = Literal["scanner", "mni", "unstated"]


@dataclass(frozen=True, eq=False, repr=False)
class Image:
    """`data` (x, y, z) or (x, y, z, frame), and the `affine` from voxel indices to scanner metres (RAS+).

    `frame_time` is the time from frame to frame in s, or None if the fourth axis is not time. A reconstructed
    image has the `parameters` of its scan. `space` says if the affine leads to MNI coordinates instead, or if its file
    did not say.
    """

    data: np.ndarray
    affine: np.ndarray
    frame_time: float | None = None
    parameters: ScanParameters | None = None
    space: Space = "scanner"

    def __repr__(self) -> str:
        size = " × ".join(f"{value * 1e3:.3g}" for value in self.voxel_size)
        return f"Image({self.data.shape}, {self.data.dtype}, voxels of {size} mm)"

    @property
    def voxel_size(self) -> np.ndarray:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    def positions(self) -> np.ndarray:
        """The centre of each voxel: (x, y, z, axis) in m."""
        return np.moveaxis(np.indices(self.data.shape[:3]), 0, -1) @ self.affine[:3, :3].T + self.affine[:3, 3]

    def at(self, positions: np.ndarray) -> np.ndarray:
        """The values of the voxels in which `positions` (…, 3) lie, with 0 outside the volume and for NaN."""
        if self.data.ndim < 3 or self.data.size != np.prod(self.data.shape[:3]):
            raise InputError(f"A map is one volume, and this has the shape {self.data.shape}.")
        index = (positions - self.affine[:3, 3]) @ np.linalg.inv(self.affine[:3, :3]).T
        values = np.nan_to_num(self.data).astype(np.float32).reshape(self.data.shape[:3])
        return ndimage.map_coordinates(values, np.moveaxis(index, -1, 0), order=0, mode="grid-constant")

    def plot(self, frame: int = 0) -> "Figure":
        """The magnitude of one frame, cut through the middle."""
        return above("plots.images").cuts_of(self.canonical(), frame)

    def canonical(self) -> "Image":
        """The same image with its axes in the order and direction closest to x, y, z."""
        turn = nib.orientations.io_orientation(self.affine)
        affine = self.affine @ nib.orientations.inv_ornt_aff(turn, self.data.shape[:3])
        return replace(self, data=nib.orientations.apply_orientation(self.data, turn), affine=affine)

    def save(self, path: PathLike) -> None:
        """Write a .nii or .nii.gz file, in mm and s, and any `parameters` as a BIDS sidecar beside it."""
        above("formats.nifti").write_nifti([self], self.data.shape[3] if self.data.ndim > 3 else 1, path)


@dataclass(frozen=True, eq=False)
class Series:
    """Volumes that are made a few at a time: `chunks()` gives arrays (x, y, z, volume) on the grid `affine`."""

    volumes: int
    affine: np.ndarray
    frame_time: float | None
    chunks: Callable[[], Iterator[np.ndarray]]
    parameters: ScanParameters | None = None
    space: Space = "scanner"

    def __iter__(self) -> Iterator[Image]:
        """The chunks, turned to RAS+."""
        return (
            Image(chunk, self.affine, self.frame_time, self.parameters, self.space).canonical()
            for chunk in self.chunks()
        )

    def load(self) -> Image:
        """All volumes as one image, which has three axes if there is only one."""
        chunks = iter(self)
        parts = [next(chunks)]
        size = 2 * parts[0].data[..., 0].nbytes * self.volumes
        require_memory(size, f"{self.volumes:,} volumes", "Write them to a file with `spinloop recon`.")
        parts += chunks
        data = np.concatenate([part.data for part in parts], axis=3)
        return replace(parts[0], data=data[..., 0] if self.volumes == 1 else data)

    def magnitude(self) -> "Series":
        return replace(self, chunks=lambda: map(np.abs, self.chunks()))

    def save(self, path: PathLike) -> None:
        above("formats.nifti").write_nifti(self, self.volumes, path)
