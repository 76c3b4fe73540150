"""Where compiled kernels and other caches go, also where neither the package nor the home folder can be written."""

import os
import stat
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import TypeVar

from platformdirs import user_cache_path

T = TypeVar("T")
_KEPT_ITEMS = 2  # Two installations can then share a cache.


def _writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


@cache
def _fallback() -> Path:
    """A folder of this user's alone among the temporary files, since what is cached is later run."""
    with suppress(OSError, AttributeError):
        folder = Path(tempfile.gettempdir()) / f"spinloop-cache-{os.getuid()}"
        folder.mkdir(0o700, exist_ok=True)
        state = folder.lstat()
        if stat.S_ISDIR(state.st_mode) and state.st_uid == os.getuid() and not state.st_mode & 0o077:
            return folder
    return Path(tempfile.mkdtemp(prefix="spinloop-cache-"))


@cache
def cache_folder() -> Path:
    """The user's cache folder for spinloop, or else a temporary one."""
    with suppress(RuntimeError):  # There may be no home at all.
        if _writable(folder := user_cache_path("spinloop")):
            return folder
    return _fallback()


def give_libraries_a_cache() -> None:
    """numba fails on import of a kernel if it has nowhere to keep it, and matplotlib complains."""
    packages = (Path(spec.origin).parent for spec in map(find_spec, ("spinloop", "sigpy")) if spec and spec.origin)
    if all(_writable(package / "__pycache__") for package in packages) or cache_folder().parent != Path(
        tempfile.gettempdir()
    ):
        return
    for name in ("NUMBA_CACHE_DIR", "MPLCONFIGDIR"):
        if not os.environ.get(name) or not _writable(Path(os.environ[name])):
            os.environ[name] = str(cache_folder() / name.lower())
    if numba := sys.modules.get("numba"):
        numba.config.reload_config()


def forget_stale_kernels(folder: Path) -> None:
    """numba notices an edit to a kernel's own file, but not one to a kernel that it calls, as after a `git pull`."""
    with suppress(OSError):
        sources = [file for file in folder.rglob("*.py") if b"numba" in file.read_bytes()]
        newest = max(file.stat().st_mtime for file in sources)
        for index in folder.rglob("*.nbi") if newest < time.time() else ():
            if index.stat().st_mtime < newest:
                index.unlink(missing_ok=True)


def kept_on_disk(make: Callable[[], T], key: str, kind: str, most: int = _KEPT_ITEMS) -> T:
    """`make()`, or from the user's cache what it made for this `key` before. That keeps `most` of each `kind`."""
    from joblib import Memory  # The command line starts without it.

    # A new function for each call: joblib notes one only in the first folder that it serves, and empties the others.
    def made(key: str) -> T:
        return make()

    memory = Memory(cache_folder() / kind, verbose=0)
    value = memory.cache(made)(key)
    memory.reduce_size(items_limit=most)
    return value
