"""Opens HDF5 files, and says why one does not open."""

import errno
import json
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from xml.etree import ElementTree

import h5py

from spinloop.errors import InputError


@contextmanager
def opened(path: Path) -> Iterator[h5py.File]:
    try:
        with h5py.File(path, "r") as file:
            yield file
    except (OSError, KeyError, IndexError, zlib.error, json.JSONDecodeError, ElementTree.ParseError) as error:
        raise InputError(_cause(path, error)) from None


def _cause(path: Path, error: Exception) -> str:
    text, number = str(error).lower(), getattr(error, "errno", None)
    if number in (errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP):
        return f"The file system of {path} cannot lock files. Set HDF5_USE_FILE_LOCKING=FALSE, or copy it elsewhere."
    if "unable to lock file" in text or "already open" in text:
        return (
            f"{path} is held open for writing by another program or notebook. Close it there, and try again. If that "
            "program has crashed, `h5clear -s` frees the file."
        )
    if not path.exists():
        return f"{path} was moved or deleted while it was being read."
    if "signature not found" in text:
        return (
            f"{path} is not a whole ISMRMRD file: it is not HDF5. Write or copy it again, or convert a stream with "
            "ismrmrd_stream_to_hdf5."
        )
    return f"{path} is not a whole ISMRMRD file ({error}). Write or copy it again."
