"""Figures of a sequence and of its raw data."""

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from spinloop.data.events import GAMMA
from spinloop.data.raw import RawData
from spinloop.data.timeline import Timeline
from spinloop.errors import InputError
from spinloop.kspace.pulses import pulse_roles
from spinloop.kspace.record import KSpace
from spinloop.plots import NewFigure, on_screen

_MOST_POINTS = 60_000


def _first_image(kspace: KSpace) -> tuple[np.ndarray, int]:
    """The ADCs of the first volume's middle slice, and the one that crosses the centre of k-space."""
    present = np.flatnonzero(kspace.echoes[0][0] >= 0)
    number = present[len(present) // 2]
    return kspace.images[number], int(kspace.echoes[0][0, number])


def central_shot(kspace: KSpace) -> tuple[float, float, float]:
    """The start, end and excitation of the shot that crosses the centre of k-space, with the pulse that prepares it."""
    timeline, trajectory = kspace.timeline, kspace.trajectory
    if not kspace.volumes:
        return 0.0, timeline.duration, 0.0
    pulse, centres = trajectory.excitation[_first_image(kspace)[1]], timeline.pulse_centres
    zero = centres[pulse]
    prepared = pulse > 0 and pulse_roles(timeline)[pulse - 1] == "o" and zero - centres[pulse - 1] < 0.03
    last = timeline.adc_blocks[np.flatnonzero(trajectory.excitation == pulse)[-1]]
    last += last + 1 < len(timeline.rf) and (timeline.gradient[last + 1] >= 0).any()
    end = timeline.starts[last + 1]
    if timeline.gradient[last].max() < 0 and timeline.adc[last] >= 0:
        end = timeline.starts[last] + timeline.adc_events[timeline.adc[last]].end
    return timeline.starts[timeline.rf_blocks[pulse - prepared]], end, zero


def sequence_diagram(timeline: Timeline, begin: float, end: float, zero: float, new: NewFigure = Figure) -> Figure:
    """The waveforms from `begin` to `end`, with times counted from `zero`."""
    first, last = np.searchsorted(timeline.starts[1:-1], [begin + 1e-9, end - 1e-9])
    figure = new(figsize=(11, 5), layout="constrained")
    rf, *gradients, receiver = figure.subplots(5, sharex=True, height_ratios=[2, 2, 2, 2, 1])
    for block in range(first, last + 1):
        if timeline.rf[block] >= 0:
            event = timeline.rf_events[timeline.rf[block]]
            edges = (timeline.starts[block] + event.delay + event.shape.edges - zero) * 1e3
            size = np.abs(event.amplitude * event.shape.values) / GAMMA * 1e6
            rf.plot(np.repeat(edges, 2), np.pad(np.repeat(size, 2), 1), color="C3", lw=1)
        if timeline.adc[block] >= 0:
            window = timeline.adc_events[timeline.adc[block]]
            receiver.axvspan(
                *((timeline.starts[block] + np.array([window.delay, window.end]) - zero) * 1e3),
                color="C4",
                lw=0,
            )
    times = np.linspace(begin, end, int(np.clip((end - begin) / 1e-5, 8000, 10**6)))
    for axes, values, name in zip(gradients, timeline.gradients(times).T, "xyz", strict=True):
        axes.plot((times - zero) * 1e3, np.round(values / GAMMA * 1e3, 3), lw=0.9)
        axes.set_ylabel(f"G{name} (mT/m)")
    rf.set_ylabel("|B1| (µT)")
    receiver.set(ylabel="ADC", yticks=[], xlabel="time from the excitation (ms)" if zero else "time (ms)")
    receiver.set_xlim((begin - zero) * 1e3, (end - zero) * 1e3)
    figure.align_ylabels()
    return figure


def _in_time(raw: RawData, new: NewFigure) -> Figure:
    adcs = np.flatnonzero(raw.timeline.sample_offsets[:-1] < _MOST_POINTS)
    figure = new(figsize=(11, 3.5), layout="constrained")
    axes = figure.subplots(subplot_kw={"xlabel": "time (ms)", "ylabel": "|signal|, all coils"})
    if len(adcs):
        axes.plot(raw.timeline.sample_times(adcs) * 1e3, np.linalg.norm(raw.read(adcs), axis=0), ".", ms=2)
    return figure


def k_space(raw: RawData, kspace: KSpace, new: NewFigure = Figure) -> Figure:
    """The trajectory of one image beside its samples; of a scan that encodes no image, its samples in time."""
    if kspace.geometry.dimensions < 2:
        return _in_time(raw, new)
    adcs, axes = _first_image(kspace)[0], kspace.geometry.axes
    if kspace.geometry.dimensions == 3:
        depth = np.abs(kspace.paths.middle[adcs] @ axes[2])
        adcs = adcs[depth <= depth.min() + 0.5 / kspace.geometry.fov[2]] if kspace.geometry.cartesian else adcs
    k, size = kspace.trajectory.k(adcs) @ axes[:2].T, np.linalg.norm(raw.read(adcs), axis=0)
    figure = new(figsize=(11, 4.7), layout="constrained")
    path, samples = figure.subplots(1, 2, sharex=True, sharey=True)
    owner = raw.timeline.sample_places(adcs)[0]
    joined = np.insert(k, np.flatnonzero(np.diff(kspace.trajectory.pulse[owner])) + 1, np.nan, axis=0)
    path.plot(*joined.T, lw=0.5)
    shown = slice(None, None, len(k) // _MOST_POINTS + 1)
    scale = LogNorm(max(size.max(), 1e-30) * 1e-4, max(size.max(), 1e-30), clip=True)
    marker = (290 / kspace.geometry.matrix[:2].min()) ** 2 if kspace.geometry.cartesian else 9
    dots = samples.scatter(*k[shown].T, c=size[shown], s=marker, marker="s", lw=0, norm=scale, cmap="magma")
    figure.colorbar(dots, label="|signal| (mm³ of water), all coils")
    names = ["xyz"[np.argmax(np.abs(axis))] for axis in axes]
    for plot, title in ((path, "Trajectory"), (samples, "k-space")):
        plot.set(title=title, xlabel=f"k{names[0]} (1/m)", ylabel=f"k{names[1]} (1/m)", aspect="equal")
    return figure


def waveforms(timeline: Timeline, start: float | None, end: float | None) -> Figure:
    """What `Timeline.plot` shows."""
    if start is None and end is None:
        return sequence_diagram(timeline, *central_shot(KSpace(timeline)), on_screen)
    start, end = start or 0.0, timeline.duration if end is None else min(end, timeline.duration)
    if not 0 <= start < end:
        raise InputError(f"Give a start before the end, in s and within the sequence's {timeline.duration:g} s.")
    return sequence_diagram(timeline, start, end, 0.0, on_screen)


def k_space_of(raw: RawData) -> Figure:
    """What `RawData.plot` shows."""
    return k_space(raw, KSpace(raw), on_screen)
