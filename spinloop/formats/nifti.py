"""Images with their geometry, and NIfTI files."""

import zlib
from dataclasses import dataclass

import nibabel as nib
import numpy as np

from spinloop.errors import InputError
from spinloop.formats.files import PathLike, existing, replacing

_METRES = {"meter": 1.0, "mm": 1e-3, "micron": 1e-6, "unknown": 1e-3}
_SECONDS = {"msec": 1e-3, "usec": 1e-6}


@dataclass(frozen=True, eq=False, repr=False)
class Image:
    """`data` (x, y, z) or (x, y, z, frame), and the `affine` from voxel indices to scanner metres (RAS+).

    `frame_time` is the time from frame to frame in s, or None if the fourth axis is not time.
    """

    data: np.ndarray
    affine: np.ndarray
    frame_time: float | None = None

    def __repr__(self) -> str:
        size = " × ".join(f"{value * 1e3:.3g}" for value in self.voxel_size)
        return f"Image({self.data.shape}, {self.data.dtype}, voxels of {size} mm)"

    @property
    def voxel_size(self) -> np.ndarray:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    def positions(self) -> np.ndarray:
        """The centre of each voxel: (x, y, z, axis) in m."""
        return np.moveaxis(np.indices(self.data.shape[:3]), 0, -1) @ self.affine[:3, :3].T + self.affine[:3, 3]

    def canonical(self) -> "Image":
        """The same image with its axes in the order and direction closest to x, y, z."""
        turn = nib.orientations.io_orientation(self.affine)
        affine = self.affine @ nib.orientations.inv_ornt_aff(turn, self.data.shape[:3])
        return Image(nib.orientations.apply_orientation(self.data, turn), affine, self.frame_time)

    def save(self, path: PathLike) -> None:
        """Write a .nii or .nii.gz file, in mm and s."""
        check_nifti_name(path)
        affine = np.diag([1e3, 1e3, 1e3, 1]) @ self.affine
        data = self.data.astype(np.complex64 if np.iscomplexobj(self.data) else np.float32, copy=False)
        file = (nib.Nifti1Image if max(data.shape) < 2**15 else nib.Nifti2Image)(data, affine)
        file.set_qform(affine, "scanner")
        file.set_sform(affine, "scanner")
        file.header.set_xyzt_units("mm", "sec" if self.frame_time else None)
        if self.frame_time and data.ndim == 4:
            file.header.set_zooms((*file.header.get_zooms()[:3], self.frame_time))
        with replacing(path) as temporary:
            nib.save(file, temporary)


def check_nifti_name(path: PathLike) -> None:
    if not str(path).endswith((".nii", ".nii.gz")):
        raise InputError(f"{path} is not the name of a NIfTI file. End it in .nii.gz or .nii.")


def read_nifti(path: PathLike) -> Image:
    """Read a NIfTI file, scaled and turned to RAS+. A header that names no unit is in mm, as is usual."""
    try:
        file = nib.load(existing(path))
        data = np.asanyarray(file.dataobj)
        space, time = file.header.get_xyzt_units()
    except (nib.filebasedimages.ImageFileError, OSError, EOFError, AttributeError, zlib.error) as error:
        raise InputError(f"{path} is not a whole NIfTI file ({error}). Save or copy it again.") from None
    data = data.reshape(data.shape + (1,) * (3 - data.ndim))
    affine = np.diag([_METRES[space]] * 3 + [1]) @ file.affine
    if not np.isfinite(affine).all() or np.linalg.det(affine[:3, :3]) == 0:
        raise InputError(f"{path} has no valid affine. Set its voxel size and orientation.")
    frame_time = None
    if data.ndim > 3 and time != "unknown":
        frame_time = float(file.header.get_zooms()[3]) * _SECONDS.get(time, 1.0)
    return Image(data, affine, frame_time).canonical()
