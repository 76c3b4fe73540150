"""Figures of detected against true activation."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import ndimage

from spinloop.data.image import Image
from spinloop.data.paradigm import Events
from spinloop.plots.images import show, views


@dataclass(frozen=True, eq=False)
class Condition:
    """One condition's `maps`, the voxels that are truly `active` and `detected`, and its `scores`.

    `curve` is the ROC, and `courses` holds `time` and the mean of `image` and `truth` over the active voxels.
    """

    maps: dict[str, np.ndarray]
    active: np.ndarray
    detected: np.ndarray
    scores: dict[str, float | None]
    curve: tuple[np.ndarray, np.ndarray] | None
    events: Events
    courses: dict[str, np.ndarray]


def activation_maps(condition: Condition, background: Image) -> Figure:
    """The true change beside the measured one and the z score, where the true change is largest."""
    cuts, maps = views(background), condition.maps
    figure = Figure(figsize=(11, 3.3 * len(cuts)), layout="constrained")
    top = float(np.abs(maps["true_change"][condition.active]).max(initial=0.1))
    near = ndimage.maximum_filter(condition.active, 5)  # Elsewhere the fit only takes up the approach to steady state.
    panels = (
        ("True", maps["true_change"], near & (np.abs(maps["true_change"]) > 0.1 * top), top, "signal change (%)"),
        ("Detected", maps["change"], condition.detected, top, "signal change (%)"),
        ("Detected", maps["z"], condition.detected, float(np.abs(maps["z"]).max()) or 1, "z"),
    )
    for row, across in zip(figure.subplots(len(cuts), 3, squeeze=False), cuts, strict=True):
        counts = np.moveaxis(condition.active, across, 0).sum(axis=(1, 2))
        index = int(np.argmax(counts)) if counts.any() else len(counts) // 2
        for axes, (title, values, where, limit, label) in zip(row, panels, strict=True):
            place = background.affine, across, index
            show(axes, background.data, *place, cmap="gray", vmin=0, vmax=np.percentile(background.data, 99.5))
            drawn = show(axes, np.where(where, values, np.nan), *place, cmap="RdYlBu_r", vmin=-limit, vmax=limit)
            axes.set(title=title, ylabel=axes.get_ylabel() if axes is row[0] else "")
            figure.colorbar(drawn, ax=axes, label=label, shrink=0.8)
    return figure


def course_and_roc(condition: Condition) -> Figure:
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    course, curve = figure.subplots(1, 2, width_ratios=[3, 1])
    time = condition.courses["time"]
    for onset, duration in zip(condition.events.onsets, condition.events.durations, strict=True):
        course.axvspan(onset, onset + max(duration, 0.1), color="0.9", lw=0)
    for name, style in (("image", {"lw": 0.8}), ("truth", {"color": "k"})):
        values = condition.courses[name]
        course.plot(time, 100 * (values / values.mean() - 1), label=name, **style)
    course.set(
        xlabel="time (s); stimuli in grey",
        ylabel="signal around its mean (%)",
        xlim=(min(time[0], 0), time[-1]),
    )
    course.set_title("Mean over the truly active voxels")
    course.legend(loc="upper right")
    _roc(curve, {"": condition})
    return figure


def _roc(axes: Axes, conditions: dict[str, Condition]) -> None:
    for label, own in conditions.items():
        if own.curve:
            axes.plot(np.maximum(own.curve[0], 1e-6), own.curve[1], label=label)
    axes.set(
        xscale="log",
        xlim=(1e-5, 1),
        ylim=(0, 1.02),
        xlabel="false-positive rate",
        ylabel="true-positive rate",
        title="ROC",
    )


def two_maps(theirs: Condition, ours: Condition, background: Image) -> Figure:
    """The truly active voxels beside what a user's map and spinloop's detect, and the ROC of both."""
    figure, across = Figure(figsize=(12, 3.1), layout="constrained"), views(background)[0]
    counts = np.moveaxis(ours.active, across, 0).sum(axis=(1, 2))
    place = background.affine, across, int(np.argmax(counts)) if counts.any() else len(counts) // 2
    *cuts, curve = figure.subplots(1, 4)
    panels = (
        ("True", ours.maps["true_change"], ours.active, "signal change (%)"),
        ("Your map", theirs.maps["z"], theirs.detected, "statistic"),
        ("spinloop's map", ours.maps["z"], ours.detected, "z"),
    )
    for axes, (title, values, where, label) in zip(cuts, panels, strict=True):
        limit = float(np.abs(values[where]).max(initial=0)) or 1
        show(axes, background.data, *place, cmap="gray", vmin=0, vmax=np.percentile(background.data, 99.5))
        drawn = show(axes, np.where(where, values, np.nan), *place, cmap="RdYlBu_r", vmin=-limit, vmax=limit)
        axes.set(title=title, ylabel=axes.get_ylabel() if axes is cuts[0] else "")
        figure.colorbar(drawn, ax=axes, label=label, shrink=0.8)
    _roc(curve, {"yours": theirs, "spinloop's": ours})
    if theirs.curve:
        curve.legend(loc="lower right")
    return figure
