"""Figures of sequences, raw data, images and activation."""

from collections.abc import Callable

from matplotlib.figure import Figure

NewFigure = Callable[..., Figure]
"""Makes the figure to draw in: `Figure` for a report, or `on_screen`."""


def on_screen(**options: object) -> Figure:
    """A figure of pyplot's, which a notebook or `pyplot.show` displays."""
    from matplotlib import pyplot

    return pyplot.figure(**options)  # type: ignore[arg-type]
