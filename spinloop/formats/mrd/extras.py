"""The group that spinloop adds to an ISMRMRD file: the sequence, the recordings beside it, and calibration scans."""

import json
import zlib
from dataclasses import asdict, replace
from pathlib import Path

import h5py
import numpy as np

from spinloop.data.headers import Headers, receiver_alone
from spinloop.data.paradigm import Events
from spinloop.data.raw import InMemory, RawData, Trace
from spinloop.data.timeline import Timeline
from spinloop.errors import InputError
from spinloop.formats.files import PathLike
from spinloop.formats.pulseq import SequenceLike, as_timeline, parse_seq

FORMAT = 2
GROUP = "dataset/spinloop"
"""Other tools take every group at the top of a file for a scan. Format 1 has it there."""


def own_group(file: h5py.File) -> h5py.Group | None:
    return file.get(GROUP, file.get("spinloop"))


def extras_size(raw: RawData) -> int:
    """An upper limit to the bytes of the group."""
    own = len(raw.timeline.text) + sum(trace.values.nbytes for trace in raw.traces.values())
    own += 128 * len(raw.timeline.adc_blocks) + raw.headers.paths.nbytes if raw.headers else 0
    return own + sum(
        extras_size(scan) + 8 * scan.coils * int(scan.timeline.sample_offsets[-1]) for scan in raw.calibration
    )


def write_extras(raw: RawData, group: h5py.Group) -> None:
    timeline = raw.timeline
    group["sequence"] = np.frombuffer(zlib.compress(timeline.text.encode(), 1), np.uint8)
    for number, trace in enumerate(raw.traces.values()):
        group[f"trace{number}"] = trace.values
    for number, events in enumerate(raw.stimuli.values()):
        group[f"stimuli{number}"] = np.array([events.onsets, events.durations, events.amplitudes])
    for number, scan in enumerate(raw.calibration):
        write_extras(scan, own := group.create_group(f"calibration{number}"))
        own["samples"] = scan.source(0, len(scan.timeline.adc_blocks))
    if raw.headers:
        group.update({f"headers/{name}": values for name, values in asdict(raw.headers).items()})
        group.update({f"labels/{name}": values for name, values in timeline.labels.items()})
        group["lengths"], group["dwells"] = np.diff(timeline.sample_offsets), timeline.adc_dwells
    contents = {
        "format": FORMAT,
        "file": Path(timeline.file).name,
        "soft_delays": timeline.overrides,
        "repeat": timeline.repeat,
        "gradient_scale": timeline.gradient_scale,
        "fov": timeline.definitions.get("FOV"),
        "placement": raw.placement.tolist(),
        "field": raw.field,
        "coils": raw.coils,
        "traces": {name: trace.dwell for name, trace in raw.traces.items()},
        "stimuli": list(raw.stimuli),
        "notes": dict(raw.notes),
        "calibration": len(raw.calibration),
    }
    group["contents"] = json.dumps(contents)


def read_extras(group: h5py.Group, path: PathLike, sequence: SequenceLike | None = None, repeat: int = 1) -> RawData:
    """The scan that `group` describes, as yet without its samples. A `sequence` replaces the stored one."""
    contents, headers = json.loads(group["contents"][()]), None
    if contents["format"] > FORMAT:
        raise InputError(f"{path} has format {contents['format']}, and this spinloop reads up to {FORMAT}. Upgrade it.")
    repeat = contents.get("repeat", 1) if repeat == 1 else repeat
    timeline: Timeline
    if sequence is not None:
        timeline = as_timeline(sequence, repeat=repeat)
    elif "headers" in group:
        headers = Headers(**{name: values[()] for name, values in group["headers"].items()})
        labels = {name: values[()] for name, values in group["labels"].items()}
        timeline = receiver_alone(contents["file"], group["lengths"][()], group["dwells"][()], labels)
    else:
        text = zlib.decompress(group["sequence"][()].tobytes()).decode()
        timeline = parse_seq(text, contents["file"], contents["soft_delays"], repeat)
    timeline = timeline.with_gradient_scale(contents.get("gradient_scale", timeline.gradient_scale))
    if sequence is None and contents.get("fov"):
        timeline = replace(timeline, definitions=timeline.definitions | {"FOV": contents["fov"]})
    traces = {name: Trace(group[f"trace{i}"][()], dwell) for i, (name, dwell) in enumerate(contents["traces"].items())}
    stimuli = {name: Events(*group[f"stimuli{i}"][()]) for i, name in enumerate(contents["stimuli"])}
    scans = []
    for number in range(contents.get("calibration", 0)):
        scan = read_extras(own := group[f"calibration{number}"], path)
        scans.append(replace(scan, source=InMemory(own["samples"][()], scan.timeline.sample_offsets)))
    raw = RawData.announced(timeline, contents["coils"], tuple(scans))
    raw = replace(raw, placement=np.array(contents.get("placement", raw.placement)))
    return replace(
        raw, field=contents["field"], traces=traces, stimuli=stimuli, notes=contents["notes"], headers=headers
    )
