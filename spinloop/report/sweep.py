"""The report of a sweep: each score's mean over the seeds, with its confidence interval."""

import json
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from spinloop.errors import unknown
from spinloop.formats.files import PathLike
from spinloop.plots import NewFigure
from spinloop.plots.sweep import score_panels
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

    def figure(self, scores: Sequence[str] = (), new: NewFigure = Figure) -> Figure:
        for score in scores:
            if score not in self.scores:
                raise unknown("score", score, self.scores)
        panels = {
            score: {group: interval(values) for group in self.groups if (values := self._values(group, score))}
            for score in scores or self.main
        }
        return score_panels(self.keys, list(self.groups), panels, NAMES, new)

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
