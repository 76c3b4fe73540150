"""Pulseq, ISMRMRD, Siemens and NIfTI files, and the records that they carry."""

from spinloop.data.image import Image
from spinloop.data.raw import RawData, Trace
from spinloop.data.timeline import Timeline
from spinloop.formats.bids import read_events
from spinloop.formats.mrd.file import read_mrd, write_mrd
from spinloop.formats.nifti import read_nifti
from spinloop.formats.pulseq import read_seq
from spinloop.formats.scans import read_raw

__all__ = [
    "Image",
    "RawData",
    "Timeline",
    "Trace",
    "read_events",
    "read_mrd",
    "read_nifti",
    "read_raw",
    "read_seq",
    "write_mrd",
]
