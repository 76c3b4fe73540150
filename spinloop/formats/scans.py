"""Opens raw data of any kind."""

import h5py

from spinloop.data.raw import RawData
from spinloop.errors import InputError
from spinloop.formats.files import PathLike, existing
from spinloop.formats.mrd.file import read_mrd
from spinloop.formats.pulseq import SequenceLike
from spinloop.formats.siemens import read_siemens


def read_raw(path: PathLike, sequence: SequenceLike | None = None) -> RawData:
    """Open ISMRMRD or Siemens raw data. The `sequence` of a .dat is by default the .seq of the same name."""
    file = existing(path)
    if file.suffix.lower() != ".dat" or h5py.is_hdf5(file):
        return read_mrd(file, sequence)
    if sequence is None and not file.with_suffix(".seq").is_file():
        raise InputError(f"Siemens raw data needs its sequence. Give it with --seq, or as {file.with_suffix('.seq')}.")
    return read_siemens(file, file.with_suffix(".seq") if sequence is None else sequence)
