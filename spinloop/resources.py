"""Refuses work that cannot fit in memory or on disk, before it starts."""

import os
import shutil
from contextlib import suppress
from pathlib import Path

from spinloop.errors import InputError

_GROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e8 else f"{count / 1e6:.1f} MB"


def memory() -> float:
    """The bytes that this process may use: the machine's, or less in a container or under `ulimit -v`."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for file in _GROUP_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(file).read_text()))
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def require_memory(count: float, what: str, mend: str) -> None:
    if count > (limit := memory()):
        raise InputError(f"{what} would need about {_size(count)} of memory, and there are {_size(limit)}. {mend}")


def require_disk(count: float, path: str | os.PathLike[str], mend: str = "Free some, or write elsewhere.") -> None:
    home = next(parent for parent in (Path(path), *Path(path).absolute().parents) if parent.is_dir())
    if count > (free := shutil.disk_usage(home).free):
        raise InputError(f"{path} would need about {_size(count)} of disk space, and {_size(free)} are free. {mend}")
