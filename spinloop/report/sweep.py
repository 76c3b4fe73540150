"""The report of a sweep: each score's mean over the seeds, with its confidence interval."""

import json
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from spinloop.errors import unknown
from spinloop.formats.files import PathLike
from spinloop.plots import NewFigure
from spinloop.report.page import Page, cell
from spinloop.report.run import NAMES

Row = dict[str, Any]
_MAIN = (
    "reconstruction_error",
    "nrmse",
    "tsnr",
    "sensitivity",
    "roc_area",
    "peak_z",
    "percent_change",
    "localisation_error",
    "timing_error",
)
_MOST_IN_LEGEND = 24


def label(value: Any) -> Any:
    """A swept value as one cell of a table."""
    return value if isinstance(value, int | float | str) else json.dumps(value, ensure_ascii=False, default=str)


def interval(values: Sequence[float]) -> tuple[float, float]:
    """The mean, and half the width of its 95% interval by Student's t; NaN for one value."""
    count = len(values)
    half = stats.t.ppf(0.975, count - 1) * np.std(values, ddof=1) / np.sqrt(count) if count > 1 else np.nan
    return float(np.mean(values)), float(half)


def with_interval(values: Sequence[float]) -> str:
    if not len(values):
        return cell(None)
    mean, half = interval(values)
    return f"{mean:.3g}" + (f"\xa0±\xa0{half:.2g}" if len(values) > 1 else "")


class Summary:
    """The first of the swept `keys` runs along each plot. The others and the condition make its lines."""

    def __init__(self, keys: Sequence[str], rows: list[Row]) -> None:
        self.keys, self.rows = list(keys), rows
        self.groups: dict[tuple, list[Row]] = defaultdict(list)
        for row in rows:
            if not row["error"]:
                self.groups[tuple(row[key] for key in [*keys, "condition"])].append(row)
        self.scores = list(dict.fromkeys(k for row in rows for k in row if type(row[k]) in (int, float) and k in NAMES))
        self.main = [score for score in _MAIN if score in self.scores]

    def _values(self, group: tuple, score: str) -> list[float]:
        return [row[score] for row in self.groups[group] if row.get(score) is not None]

    def _draw(self, axes: Axes, score: str) -> None:
        places = list(dict.fromkeys(group[0] for group in self.groups))
        numeric = all(type(place) in (int, float) for place in places)
        lines = list(dict.fromkeys(group[1:] for group in self.groups))
        for number, line in enumerate(lines):
            groups = [(x, *line) for x in (sorted(places) if numeric else places) if (x, *line) in self.groups]
            groups = [group for group in groups if self._values(group, score)]
            aside = 0.4 * ((number + 0.5) / len(lines) - 0.5)
            x = [group[0] if numeric else places.index(group[0]) + aside for group in groups]
            mean, half = np.reshape([interval(self._values(group, score)) for group in groups], (-1, 2)).T
            names = [f"{key.rpartition('.')[2]} {value}" for key, value in zip(self.keys[1:], line, strict=False)]
            name = ", ".join(filter(None, [*names, *line[-1:]]))
            axes.errorbar(x, mean, half, fmt="o-" if numeric else "o", capsize=3, ms=4, label=_plain(name))
        if not numeric:
            axes.set_xticks(range(len(places)), [_plain(str(place)) for place in places], rotation=20, ha="right")
        axes.set(xlabel=_plain(self.keys[0]) if self.keys else "condition", ylabel=score)
        axes.set_title(NAMES[score], fontsize=9)

    def figure(self, scores: Sequence[str] = (), new: NewFigure = Figure) -> Figure:
        for score in scores:
            if score not in self.scores:
                raise unknown("score", score, self.scores)
        scores = scores or self.main
        columns = min(len(scores), 3)
        rows = -(-len(scores) // columns)
        figure = new(figsize=(max(3.7 * columns, 5.5), 3.1 * rows + 0.4), layout="constrained")
        for number, score in enumerate(scores, 1):
            self._draw(figure.add_subplot(rows, columns, number), score)
        handles, names = figure.axes[0].get_legend_handles_labels()
        if 1 < len(names) <= _MOST_IN_LEGEND:
            figure.legend(handles, names, loc="outside upper center", ncols=min(len(names), columns + 1))
        return figure

    def save(self, path: PathLike, settings: str) -> None:
        page = Page(f"A sweep over {', '.join(self.keys) or 'seeds'}")
        page.text(
            "Each figure is the mean over the seeds, with its 95% confidence interval by Student's t. Seeds change "
            "noise, physiology and jitter, but not the anatomy. One seed gives no interval. results.csv has all scores."
        )
        page.figure(self.figure(), "The main scores against the swept settings")
        page.table(
            [
                (*group, len(rows), *(with_interval(self._values(group, score)) for score in self.main))
                for group, rows in self.groups.items()
            ],
            [name.replace(".", " ").replace("_", " ") for name in (*self.keys, "condition", "seeds", *self.main)],
        )
        for column, title in (("error", "Failed points"), ("warnings", "Warnings"), ("failed_checks", "Failed checks")):
            found = dict.fromkeys(
                tuple(r[key] for key in (*self.keys, "seed", column)) for r in self.rows if r.get(column)
            )
            if found:
                page.heading(title)
                page.table(found, (*self.keys, "seed", column))
        page.heading("Settings, before the sweep")
        page.code(settings)
        page.save(path)


def _plain(text: str) -> str:
    """Short enough for a figure, and not taken for a formula."""
    return (text if len(text) <= 48 else f"{text[:47]}…").replace("$", r"\$")
