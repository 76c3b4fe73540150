"""Outputs that are never left half done, never written by two programs at once, and never replace an input.

Whoever writes a file or a folder holds its lock. Temporary names are fixed, so the next holder of the lock clears away
what a killed one left.
"""

import errno
import filecmp
import secrets
import shutil
import tempfile
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from spinloop.data import PathLike
from spinloop.errors import InputError

_OWN = ".spinloop"
_held = threading.local()


def same_file(one: Path, other: Path) -> bool:
    return one.exists() and other.exists() and one.samefile(other)


def refuse_to_replace(inputs: Iterable[Path], outputs: Iterable[Path]) -> None:
    outputs = list(outputs)
    for file in inputs:
        if any(same_file(file, output) for output in outputs):
            raise InputError(f"{file} is an input, and the result would replace it. Give another output, or move it.")


@contextmanager
def _locked(file: Path) -> Iterator[None]:
    """Raises `Timeout` if another thread or program holds the lock `file`."""
    lock = FileLock(file, timeout=0, fallback_to_soft=False)
    try:
        lock.acquire()
    except Timeout:
        raise
    except (NotImplementedError, OSError) as error:
        # Some cluster file systems have no locks. A lock that is only a file would outlive a kill.
        if isinstance(error, OSError) and error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP):
            raise
    try:
        yield
    finally:
        with suppress(OSError):
            file.unlink()
        lock.release()


@contextmanager
def claiming(path: PathLike, folder: bool = False) -> Iterator[None]:
    """Holds the lock of an output file or `folder`, which the same thread may claim again.

    Folders are made as needed, and removed again if they stay empty.
    """
    target = Path(path)
    if target.exists() and target.is_dir() != folder:
        kinds = ("folder", "file")[:: 1 - 2 * folder]
        raise InputError(f"{target} is a {kinds[0]}. Give the name of a {kinds[1]}.")
    home = (target if folder else target.parent).resolve()
    file, held = (
        home / (f"{_OWN}.lock" if folder else f"{_OWN}.{target.name}.lock"),
        vars(_held).setdefault("files", set()),
    )
    if file in held:
        yield
        return
    made, mine = [parent for parent in (home, *home.parents) if not parent.exists()], False
    try:
        home.mkdir(parents=True, exist_ok=True)
        with _locked(file):
            held.add(file)
            mine = True
            yield
    except Timeout:
        raise InputError(f"Another run is writing {target}. Wait for it to end, or give another output.") from None
    except OSError as error:
        if mine:
            raise
        raise InputError(f"{target} cannot be written: {error.strerror}. Give another output.") from None
    finally:
        held.discard(file)
        with suppress(OSError):
            for parent in made if mine else ():
                parent.rmdir()


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A temporary name beside `path`, with the same ending. It becomes `path` if the block succeeds."""
    target = Path(path)
    with claiming(target):
        temporary = target.with_name(f"{_OWN}.{target.name}")
        try:
            temporary.unlink(missing_ok=True)
            yield temporary
            temporary.replace(target)
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise
            raise InputError(
                f"There is no room for {target.name}, and nothing was replaced. Free disk space."
            ) from None
        finally:
            temporary.unlink(missing_ok=True)


def clear_leftovers(folder: Path) -> None:
    """Remove the half-written files of writers that were killed in a claimed `folder`."""
    for lock in folder.glob(f"{_OWN}.?*.lock"):
        with suppress(Timeout, OSError), _locked(lock):
            lock.with_suffix("").unlink(missing_ok=True)


@contextmanager
def filling(folder: PathLike, stale: Iterable[Path] = (), inputs: Iterable[Path] = ()) -> Iterator[Path]:
    """A scratch folder whose files move into `folder` if the block succeeds, in place of the `stale` ones.

    The `inputs` stay as they are, and a file that would change one is refused.
    """
    target, inputs = Path(folder), list(inputs)
    with claiming(target, folder=True):
        scratch = target / f"{_OWN}-work"
        shutil.rmtree(scratch, ignore_errors=True)
        clear_leftovers(target)
        scratch.mkdir()
        try:
            yield scratch
            moves = {file: target / file.relative_to(scratch) for file in sorted(scratch.rglob("*")) if file.is_file()}
            moves = {new: place for new, place in moves.items() if not _is_copy_of_input(new, place, inputs)}
            refuse_to_replace(inputs, moves.values())
            _move(moves, [old for old in stale if not any(same_file(old, own) for own in inputs)], scratch / ".earlier")
        finally:
            shutil.rmtree(scratch, ignore_errors=True)


def _is_copy_of_input(new: Path, place: Path, inputs: list[Path]) -> bool:
    return any(same_file(place, own) for own in inputs) and filecmp.cmp(new, place, shallow=False)


def _move(moves: dict[Path, Path], stale: list[Path], earlier: Path) -> None:
    """The earlier files are moved aside first, so that an interruption can put them back."""
    for place in filter(Path.is_dir, moves.values()):
        raise InputError(f"{place} is a folder, and a file of that name is to be written. Give another output.")
    aside = {old: earlier / str(number) for number, old in enumerate({*stale, *moves.values()}) if old.exists()}
    earlier.mkdir()
    try:
        for old, away in aside.items():
            old.replace(away)
        for file, place in moves.items():
            place.parent.mkdir(parents=True, exist_ok=True)
            file.replace(place)
    except BaseException:
        for old, away in aside.items():
            if away.exists():
                away.replace(old)
        raise


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """A folder among the system's temporary files. Those of runs that were killed are removed first."""
    home = Path(tempfile.gettempdir())
    for lock in home.glob("spinloop-*.lock"):
        if lock.with_suffix("").is_dir():  # A folder is made only once its lock is held.
            with suppress(Timeout, OSError), _locked(lock):
                shutil.rmtree(lock.with_suffix(""))
    folder = home / f"spinloop-{secrets.token_hex(8)}"
    with _locked(folder.with_suffix(".lock")):
        folder.mkdir(0o700)
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 with Unix line ends."""
    with replacing(path) as temporary:
        temporary.write_bytes(text.encode())
