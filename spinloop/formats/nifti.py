"""NIfTI files."""

import gzip
import io
import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

import nibabel as nib
import numpy as np
from nibabel.imageglobals import LoggingOutputSuppressor

from spinloop.data.image import Image
from spinloop.errors import InputError, InputWarning
from spinloop.formats.files import PathLike, existing, replacing
from spinloop.parallel import spans, thread_map
from spinloop.resources import require_disk, require_memory

_METRES = {"meter": 1.0, "mm": 1e-3, "micron": 1e-6, "unknown": 1e-3}
_SECONDS = {"msec": 1e-3, "usec": 1e-6}


def write_nifti(parts: Iterable[Image], volumes: int, path: PathLike) -> None:
    """Write `parts`, which hold `volumes` volumes in all, as one file."""
    with nifti_writer(path, volumes) as write:
        for part in parts:
            write(part)


@contextmanager
def nifti_writer(path: PathLike, volumes: int) -> Iterator[Callable[[Image], None]]:
    """A function that appends images to a file of `volumes` volumes, which appears once the block ends."""
    check_nifti_name(path)
    with replacing(path) as temporary, temporary.open("wb") as file:
        packed = str(path).endswith(".gz")

        def put(parts: list[bytes]) -> None:
            # Members of a gzip file may be packed on their own, so threads share the work.
            file.writelines(thread_map(lambda part: gzip.compress(part, 1, mtime=0), parts) if packed else parts)

        def write(image: Image) -> None:
            data = image.data.astype(np.complex64 if np.iscomplexobj(image.data) else np.float32, copy=False)
            if not file.tell():
                # Noise leaves gzip little to gain.
                require_disk(data.itemsize * math.prod(data.shape[:3]) * volumes * (0.5 if packed else 1), path)
                put([_header(image, data.dtype, volumes)])
            flat = data.ravel(order="F")
            put([flat[part].tobytes() for part in spans(len(flat), 2**19)])

        yield write


def _header(image: Image, dtype: np.dtype, volumes: int) -> bytes:
    shape = (*image.data.shape[:3], volumes)[: 3 if volumes == 1 else 4]
    header = nib.Nifti1Header() if max(shape) < 2**15 else nib.Nifti2Header()
    header.set_data_shape(shape)
    header.set_data_dtype(dtype)
    affine = np.diag([1e3, 1e3, 1e3, 1]) @ image.affine
    header.set_qform(affine, "scanner")
    header.set_sform(affine, "scanner")
    header.set_xyzt_units("mm", "sec" if image.frame_time else None)
    header["pixdim"][4] = image.frame_time or 1
    buffer = io.BytesIO()
    header.write_to(buffer)
    return buffer.getvalue()


def check_nifti_name(path: PathLike) -> None:
    if not str(path).endswith((".nii", ".nii.gz")):
        raise InputError(f"{path} is not the name of a NIfTI file. End it in .nii.gz or .nii.")


def read_nifti(path: PathLike) -> Image:
    """Read a NIfTI file, scaled and turned to RAS+. A header that names no unit is in mm, as is usual."""
    try:
        with LoggingOutputSuppressor():
            file = nib.load(existing(path))
        size = 16 * math.prod(max(n, 1) for n in file.shape)
        require_memory(size, f"{path}, of the shape {file.shape},", "Crop it, or check that its header is whole.")
        data = np.asanyarray(file.dataobj)
        space, time = file.header.get_xyzt_units()
        affine = np.diag([_METRES[space]] * 3 + [1]) @ file.affine
    except InputError:
        raise
    except Exception as error:  # A damaged header may raise any of nibabel's, numpy's and zlib's.
        raise InputError(f"{path} is not a whole NIfTI file ({error}). Save or copy it again.") from None
    if data.dtype.kind not in "biufc" or not data.size:
        raise InputError(f"{path} holds no numbers, but {data.size} values of {data.dtype}. Save it as a scalar image.")
    data = data.reshape(data.shape + (1,) * (3 - data.ndim))
    if not np.isfinite(affine).all() or np.linalg.det(affine[:3, :3]) == 0:
        raise InputError(f"{path} has no valid affine. Set its voxel size and orientation.")
    voxel = np.linalg.norm(affine[:3, :3], axis=0).min()
    if voxel > 0.5 or (space in ("mm", "unknown") and voxel < 1e-5):
        raise InputError(
            f"{path} has voxels of {voxel * 1e3:g} mm, so the unit in its header ({space}) is wrong. Set xyzt_units."
        )
    if not (file.header["sform_code"] or file.header["qform_code"]):
        message = f"{path} states no orientation, so x is taken to run from right to left. Set its sform."
        warnings.warn(message, InputWarning, stacklevel=2)
    frame_time = None
    if data.ndim > 3 and time in ("sec", "msec", "usec"):
        frame_time = float(file.header.get_zooms()[3]) * _SECONDS.get(time, 1.0)
    return Image(data, affine, frame_time).canonical()
