"""One level of threads for all heavy work, and progress reports from it.

Kernels are serial and release the GIL. BLAS is held to one thread while they run, so pools never nest.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from spinloop.errors import InputError

T = TypeVar("T")
R = TypeVar("R")
Listener = Callable[[str, int, int], None]

FFT_PLANNING = threading.Lock()
"""Held while finufft makes a plan, since FFTW's planner is not safe in threads."""

_worker = threading.local()
_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def threads() -> int:
    """`SPINLOOP_THREADS`, or else the cores that this process may use."""
    setting = os.environ.get("SPINLOOP_THREADS")
    if setting is None:
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if not setting.isdecimal() or int(setting) < 1:
        raise InputError(f"SPINLOOP_THREADS is '{setting}'; set it to a whole number from 1 up.")
    return int(setting)


def free_threads() -> int:
    """The threads that a `thread_map` called from here would use."""
    return 1 if getattr(_worker, "busy", False) else threads()


@cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def serial() -> Iterator[None]:
    """Holds BLAS to one thread. On small matrices its threads gain nothing, and crawl when a core is taken."""
    if getattr(_worker, "busy", False):
        yield
    else:
        with _pools().limit(limits=1):
            yield


def _mark_worker() -> None:
    _worker.busy = True


def thread_map(function: Callable[[T], R], items: Iterable[T], stage: str | None = None) -> list[R]:
    """`function` of each item, in order. Inside another `thread_map` it runs in the calling thread."""
    work = list(items)
    if getattr(_worker, "busy", False):
        return [function(item) for item in work]
    with serial():
        if len(work) < 2 or threads() == 1:
            return list(track(map(function, work), stage, len(work)))
        pool = ThreadPoolExecutor(threads(), initializer=_mark_worker)
        try:
            return list(track(pool.map(function, work), stage, len(work)))
        finally:
            pool.shutdown(cancel_futures=True)


@contextmanager
def behind(function: Callable[..., None]) -> Iterator[Callable[..., None]]:
    """A stand-in for `function` whose calls run in order in another thread, a few behind at most."""
    waiting: deque[Future[None]] = deque()

    def put(*arguments: object) -> None:
        waiting.append(pool.submit(function, *arguments))
        while len(waiting) > 4 * (threads() > 1):
            waiting.popleft().result()

    with ThreadPoolExecutor(1, initializer=_mark_worker) as pool:
        yield put
        for call in waiting:
            call.result()


def track(items: Iterable[T], stage: str | None, total: int) -> Iterator[T]:
    """Pass `items` through, telling the listener how many of `total` are done."""
    listener = _listener.get()
    if listener is None or stage is None:
        yield from items
        return
    listener(stage, 0, total)
    for done, item in enumerate(items, 1):
        yield item
        listener(stage, done, total)


@contextmanager
def reporting_to(listener: Listener) -> Iterator[None]:
    """Call `listener(stage, done, total)` as work advances."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def spans(count: int, size: int) -> list[slice]:
    """`range(count)` cut into slices of at most `size`."""
    size = max(size, 1)
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
