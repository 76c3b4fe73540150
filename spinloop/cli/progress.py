"""Progress and warnings while a command works."""

import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from spinloop.errors import AccuracyWarning, InputWarning

if TYPE_CHECKING:
    from rich.console import Console

Listener = Callable[[str, int, int], None]
EVERY = 10.0
"""Seconds from one plain line to the next."""
_STALLED = 5  # Steps.


@contextmanager
def _bars(console: "Console") -> Iterator[Listener]:
    from rich.progress import BarColumn, Progress, TaskID, TaskProgressColumn, TimeElapsedColumn, TimeRemainingColumn

    columns = BarColumn(), TaskProgressColumn(), TimeElapsedColumn(), TimeRemainingColumn()
    with Progress("{task.description}", *columns, console=console, transient=True) as progress:
        bars: dict[str, TaskID] = {"": progress.add_task("Working", total=None)}

        def advance(stage: str, done: int, total: int) -> None:
            if stage not in bars:
                bars[stage] = progress.add_task(stage)
            progress.update(bars[stage], completed=done, total=total, visible=done < total)

        yield advance


@dataclass(frozen=True)
class _Stage:
    """Of its `total` steps, the `times` hold the start and the end of each that is done."""

    total: int
    times: list[float]

    @property
    def done(self) -> int:
        return len(self.times) - 1

    def __str__(self) -> str:
        # The later half of the steps sets the pace, since the first often hold the planning for all.
        later = self.times[self.done // 2 :]
        pace = (later[-1] - later[0]) / max(len(later) - 1, 1)
        if (now := time.monotonic()) - later[-1] > _STALLED * pace + 1:  # Those steps ended in a burst.
            pace = (now - self.times[0]) / self.done if self.done else 0.0
        left = pace * (self.total - self.done)
        estimate = f"{left:.0f} s" if left < 100 else f"{left / 60:.0f} min"
        return f"{self.done} of {self.total} done" + f", about {estimate} left" * (left >= 1)


@contextmanager
def _lines(say: Callable[[str], None]) -> Iterator[Listener]:
    """A clock prints them, so that they also come while kernels are compiled."""
    stages: dict[str, _Stage] = {}
    start, over = time.monotonic(), threading.Event()

    def advance(name: str, done: int, total: int) -> None:
        if not done or name not in stages:
            stages[name] = _Stage(total, [time.monotonic()])
        stages[name].times.extend([time.monotonic()] * (done - stages[name].done))

    def tell() -> None:
        while not over.wait(EVERY):
            unfinished = [f"{name}: {own}" for name, own in stages.copy().items() if own.done < own.total]
            say(f"[{time.monotonic() - start:4.0f} s] {'; '.join(unfinished) or 'Working'}")

    clock = threading.Thread(target=tell, daemon=True)
    clock.start()
    try:
        yield advance
    finally:
        over.set()
        clock.join()


@contextmanager
def working(long: bool = False) -> Iterator[None]:
    """Progress bars on a terminal, and one line for each warning.

    Where output is piped, work that may be `long` reports in plain lines.
    """
    from rich.console import Console

    console, said = Console(stderr=True), set[str]()

    def say(text: str) -> None:
        console.print(text, markup=False, highlight=False, soft_wrap=True)

    def warn(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in said:
            said.add(str(message))
            say(f"Warning: {message}")

    piped: AbstractContextManager[Listener] = _lines(say) if long else nullcontext(lambda *_: None)
    with _bars(console) if console.is_terminal else piped as advance:
        from spinloop.parallel import reporting_to

        with reporting_to(advance), warnings.catch_warnings():
            warnings.showwarning = warn
            for category in (InputWarning, AccuracyWarning):
                warnings.simplefilter("always", category)
            yield
