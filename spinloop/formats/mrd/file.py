"""Raw data as ISMRMRD files, written and read in bulk. docs/files.md describes what is added to the standard."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

import h5py
import numpy as np

from spinloop.data import PathLike
from spinloop.data.raw import RawData
from spinloop.data.timeline import Timeline
from spinloop.errors import InputError
from spinloop.formats.files import existing
from spinloop.formats.mrd.description import central_samples, header_xml
from spinloop.formats.mrd.extras import FORMAT, GROUP, extras_size, own_group, read_extras, write_extras
from spinloop.formats.mrd.foreign import read_acquisitions
from spinloop.formats.mrd.header import Heads
from spinloop.formats.mrd.library import ismrmrd
from spinloop.formats.mrd.opening import opened
from spinloop.formats.mrd.played import played_raw
from spinloop.formats.mrd.stated import stated_raw
from spinloop.formats.outputs import replacing
from spinloop.formats.pulseq import SequenceLike, as_timeline
from spinloop.kspace.record import KSpace
from spinloop.parallel import behind, track
from spinloop.resources import require_disk

_LONGEST = 2**15  # An acquisition counts its samples in 16 bits, so longer ADCs are cut.
_WRITE_BYTES = 2**25


def _pieces(timeline: Timeline) -> tuple[np.ndarray, np.ndarray]:
    """The first acquisition of each ADC and then their total, and the number of samples in each."""
    samples = np.diff(timeline.sample_offsets)
    counts = np.where(samples < 2**16, 1, -(-samples // _LONGEST))
    first = np.concatenate([[0], np.cumsum(counts)]).astype(int)
    lengths = np.full(first[-1], _LONGEST)
    lengths[first[1:] - 1] = samples - (counts - 1) * _LONGEST
    return first, lengths


def mrd_size(timeline: Timeline, coils: int) -> float:
    """About the bytes of a file: samples, their k, and the headers."""
    return 1.01 * (8.0 * coils + 12) * timeline.sample_offsets[-1] + 420.0 * len(timeline.adc_blocks)


def write_mrd(raw: RawData, path: PathLike) -> None:
    """Write raw data as ISMRMRD, with its sequence. Each part is written while the next is made.

    Args:
        raw: The raw data, which may be streamed.
        path: The file. An earlier one is replaced once the new one is complete.
    """
    require_disk(mrd_size(raw.timeline, raw.coils) + extras_size(raw), path)
    timeline, kspace = raw.timeline, KSpace(raw)
    heads, (first, lengths) = Heads(kspace), _pieces(timeline)
    part = timeline.sample_offsets[:-1] // max(_WRITE_BYTES // (8 * raw.coils), 1)
    borders = np.append(np.flatnonzero(np.diff(part, prepend=-1)), len(part))

    def write(start: int, stop: int, samples: np.ndarray) -> None:
        own = slice(first[start], first[stop])
        rows = np.zeros(own.stop - own.start, ismrmrd.hdf5.acquisition_dtype)
        rows["head"] = heads.of(np.repeat(np.arange(start, stop), np.diff(first[start : stop + 1])))
        rows["head"]["scan_counter"] = np.arange(own.start, own.stop)
        rows["head"]["number_of_samples"] = lengths[own]
        k = heads.trajectory(slice(start, stop))
        data, paths, centres = rows["data"], rows["traj"], rows["head"]["center_sample"]
        for run, at, length in _runs(lengths[own]):
            count = run.stop - run.start
            lines = np.ascontiguousarray(samples[:, at].reshape(raw.coils, count, length).swapaxes(0, 1), np.complex64)
            centres[run] = central_samples(k[at].reshape(count, length, 3))
            pairs = zip(lines.reshape(count, -1).view(np.float32), k[at].reshape(count, -1), strict=True)
            for row, (line, line_k) in enumerate(pairs, run.start):
                data[row], paths[row] = line, line_k
        reserve(samples.nbytes + k.nbytes + 1000 * len(rows))
        table[own] = rows

    with replacing(path) as temporary, _created(temporary) as (file, reserve):
        reserve(0)
        table = file.create_dataset(
            "dataset/data", (len(lengths),), ismrmrd.hdf5.acquisition_dtype, maxshape=(None,), chunks=(256,)
        )
        with behind(write) as put:
            for start, stop in track(pairwise(borders), "Simulating", len(borders) - 1):
                put(start, stop, raw.source(start, stop))
        reserve(extras_size(raw))
        xml = header_xml(heads, {"spinloop_format": str(FORMAT), **raw.notes})
        file.create_dataset("dataset/xml", data=[xml.encode()], dtype=h5py.special_dtype(vlen=bytes))
        write_extras(raw, file.create_group(GROUP))


@contextmanager
def _created(path: Path) -> Iterator[tuple[h5py.File, Callable[[int], None]]]:
    """A new file, and a function that reserves room for more bytes. HDF5 crashes if a write of its own fails."""
    with path.open("wb") as plain:
        with h5py.File(path, "w", track_order=True) as file:

            def reserve(count: int) -> None:
                if hasattr(os, "posix_fallocate"):
                    os.posix_fallocate(plain.fileno(), file.id.get_filesize(), count + count // 4 + 2**21)

            yield file, reserve
            file.flush()
            size = file.id.get_filesize()
        plain.truncate(size)


def _runs(lengths: np.ndarray) -> Iterator[tuple[slice, slice, int]]:
    """Stretches of acquisitions of equal length: their numbers, their samples, and that length."""
    edges = np.append(np.flatnonzero(np.diff(lengths, prepend=-1)), len(lengths))
    offsets = np.concatenate([[0], np.cumsum(lengths)])
    for low, high in pairwise(edges):
        yield slice(low, high), slice(offsets[low], offsets[high]), int(lengths[low])


@dataclass(frozen=True, eq=False)
class _FileSource:
    path: Path
    first: np.ndarray
    lengths: np.ndarray
    coils: int

    def __call__(self, start: int, stop: int) -> np.ndarray:
        return self._acquisitions(slice(self.first[start], self.first[stop]))

    def gather(self, adcs: np.ndarray) -> np.ndarray:
        return self._acquisitions(np.concatenate([np.arange(*self.first[adc : adc + 2]) for adc in adcs.tolist()]))

    def _acquisitions(self, own: slice | np.ndarray) -> np.ndarray:
        out = np.empty((self.coils, self.lengths[own].sum()), np.complex64)
        with opened(self.path) as file:
            rows = file["dataset/data"][own]["data"]
        if [len(row) for row in rows] != (2 * self.coils * self.lengths[own]).tolist():
            raise InputError(
                f"The ADCs in {self.path} have other lengths than those of the sequence. Give its own .seq."
            )
        for run, at, length in _runs(self.lengths[own]):
            lines = np.concatenate(rows[run]).view(np.complex64).reshape(-1, self.coils, length)
            out[:, at] = lines.swapaxes(0, 1).reshape(self.coils, -1)
        return out


def check_choices(path: PathLike, sequence: bool, repeat: int, stack: int | None) -> None:
    """Refuse what has no meaning with a `sequence`, or without one."""
    if repeat != 1 and not sequence:
        raise InputError(f"repeat is for a .seq file, and {path} came without one. Leave it out, or give --seq.")
    if stack is not None and sequence:
        raise InputError(f"stack is for data without a .seq, and {path} has one. Leave it out.")


def read_mrd(
    path: PathLike,
    sequence: SequenceLike | None = None,
    repeat: int = 1,
    *,
    dataset: str | None = None,
    stack: int | None = None,
) -> RawData:
    """Open an ISMRMRD file. Samples are read when they are asked for.

    A file of spinloop's knows its sequence. Another program's needs none if it is Cartesian or stores its trajectory.

    Args:
        path: The file.
        sequence: The .seq file, `Timeline` or pypulseq Sequence that has the file's ADCs in order.
        repeat: How often the console played that sequence.
        dataset: The name of one of several groups.
        stack: The number of one of several stacks of slices, from 0.

    Returns:
        The raw data, whose `samples` are complex (coil, sample).
    """
    location = existing(path).resolve()
    with opened(location) as file:
        group = own_group(file) if dataset in (None, "dataset") else None
        check_choices(path, sequence is not None or group is not None, repeat, stack)
        if group is None:
            scan = read_acquisitions(file, location, dataset)
        else:
            count, raw = len(file["dataset/data"]), read_extras(group, path, sequence, repeat)
    if group is None:
        return stated_raw(scan, stack) if sequence is None else played_raw(scan, as_timeline(sequence, repeat=repeat))
    first, lengths = _pieces(raw.timeline)
    if count != len(lengths):
        raise InputError(
            f"{path} has {count} acquisitions, but the sequence has {len(lengths)}. Give its own .seq, and the "
            "--repeat that it was played with."
        )
    return replace(raw, source=_FileSource(location, first, lengths, raw.coils))
