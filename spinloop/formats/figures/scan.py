"""Figures of a sequence and of its raw data."""

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from spinloop.formats.events import GAMMA
from spinloop.formats.layout import Layout
from spinloop.formats.raw import RawData

_MOST_POINTS = 60_000


def _first_image(layout: Layout) -> tuple[np.ndarray, int]:
    """The ADCs of the first volume's middle slice, and the one that crosses the centre of k-space."""
    present = np.flatnonzero(layout.echoes[0][0] >= 0)
    number = present[len(present) // 2]
    return layout.images[number], int(layout.echoes[0][0, number])


def sequence_diagram(layout: Layout) -> Figure:
    """The shot that crosses the centre of k-space, with the pulse that prepares it."""
    timeline, trajectory = layout.timeline, layout.trajectory
    adc = _first_image(layout)[1]
    pulse, centres = trajectory.excitation[adc], timeline.pulse_centres
    zero = centres[pulse]
    prepared = pulse > 0 and trajectory.roles[pulse - 1] == "o" and zero - centres[pulse - 1] < 0.03
    first = timeline.rf_blocks[pulse - prepared]
    last = timeline.adc_blocks[np.flatnonzero(trajectory.excitation == pulse)[-1]]
    last += last + 1 < len(timeline.rf) and (timeline.gradient[last + 1] >= 0).any()
    begin, end = timeline.starts[first], timeline.starts[last + 1]
    if timeline.gradient[last].max() < 0 and timeline.adc[last] >= 0:
        end = timeline.starts[last] + timeline.adc_events[timeline.adc[last]].end

    figure = Figure(figsize=(11, 5), layout="constrained")
    rf, *gradients, receiver = figure.subplots(5, sharex=True, height_ratios=[2, 2, 2, 2, 1])
    for block in range(first, last + 1):
        if timeline.rf[block] >= 0:
            event = timeline.rf_events[timeline.rf[block]]
            edges = (timeline.starts[block] + event.delay + event.shape.edges - zero) * 1e3
            rf.stairs(np.abs(event.amplitude * event.shape.values) / GAMMA * 1e6, edges, color="C3")
        if timeline.adc[block] >= 0:
            window = timeline.adc_events[timeline.adc[block]]
            receiver.axvspan(
                *((timeline.starts[block] + np.array([window.delay, window.end]) - zero) * 1e3),
                color="C4",
                lw=0,
            )
    times = np.linspace(begin, end, 8000)
    for axes, values, name in zip(gradients, timeline.gradients(times).T, "xyz", strict=True):
        axes.plot((times - zero) * 1e3, np.round(values / GAMMA * 1e3, 3), lw=0.9)
        axes.set_ylabel(f"G{name} (mT/m)")
    rf.set_ylabel("|B1| (µT)")
    receiver.set(ylabel="ADC", yticks=[], xlabel="time from the excitation (ms)")
    figure.align_ylabels()
    return figure


def k_space(raw: RawData, layout: Layout) -> Figure:
    """The trajectory of one image beside its samples."""
    adcs, axes = _first_image(layout)[0], layout.geometry.axes
    if layout.geometry.dimensions == 3:
        depth = np.abs(layout.middle[adcs] @ axes[2])
        adcs = adcs[depth <= depth.min() + 0.5 / layout.geometry.fov[2]] if layout.geometry.cartesian else adcs
    k, size = layout.trajectory.k(adcs) @ axes[:2].T, np.linalg.norm(raw.read(adcs), axis=0)
    figure = Figure(figsize=(11, 4.7), layout="constrained")
    path, samples = figure.subplots(1, 2, sharex=True, sharey=True)
    owner = raw.timeline.sample_places(adcs)[0]
    joined = np.insert(k, np.flatnonzero(np.diff(layout.trajectory.pulse[owner])) + 1, np.nan, axis=0)
    path.plot(*joined.T, lw=0.5)
    shown = slice(None, None, len(k) // _MOST_POINTS + 1)
    scale = LogNorm(max(size.max(), 1e-30) * 1e-4, max(size.max(), 1e-30), clip=True)
    marker = (290 / layout.geometry.matrix[:2].min()) ** 2 if layout.geometry.cartesian else 9
    dots = samples.scatter(*k[shown].T, c=size[shown], s=marker, marker="s", lw=0, norm=scale, cmap="magma")
    figure.colorbar(dots, label="|signal| (mm³ of water), all coils")
    names = ["xyz"[np.argmax(np.abs(axis))] for axis in axes]
    for plot, title in ((path, "Trajectory"), (samples, "k-space")):
        plot.set(title=title, xlabel=f"k{names[0]} (1/m)", ylabel=f"k{names[1]} (1/m)", aspect="equal")
    return figure
