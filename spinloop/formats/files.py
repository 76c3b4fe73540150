"""Reading text as people save it, and writing outputs that are never left half done."""

import codecs
import errno
import secrets
import shutil
import tomllib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from spinloop.data import PathLike as PathLike
from spinloop.errors import InputError

MAX_TEXT = 10**9


def existing(path: PathLike) -> Path:
    """`path`, or an error if no file is there."""
    file = Path(path)
    if not file.is_file():
        cause = "is a folder, not a file" if file.is_dir() else "does not exist"
        raise InputError(f"{file} {cause}. Check the path.")
    try:
        file.open("rb").close()
    except PermissionError:
        raise InputError(
            f"{file} may not be read. Check its permissions, or close the program that holds it."
        ) from None
    return file


def read_text(path: PathLike) -> str:
    """A file's text with Unix line ends: UTF-16 or UTF-32 if marked so, else UTF-8, else Latin-1."""
    if (size := existing(path).stat().st_size) > MAX_TEXT:
        raise InputError(
            f"{path} has {size / 1e9:.1f} GB, and a text file may have {MAX_TEXT / 1e9:g}. Check the path."
        )
    data = Path(path).read_bytes()
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("latin-1")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").rstrip("\x1a")


def read_toml(path: PathLike) -> dict[str, Any]:
    """The tables of a TOML file."""
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}. Text values need quotes.") from None


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A temporary name beside `path`, with the same ending. It becomes `path` if the block succeeds."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"{target} is a folder. Give the name of a file.")
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary = target.with_name(f".{secrets.token_hex(4)}.{target.name}")
    try:
        yield temporary
        temporary.replace(target)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise InputError(f"There is no room for {target.name}, and nothing was replaced. Free disk space.") from None
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def filling(folder: PathLike, stale: Iterable[Path] = ()) -> Iterator[Path]:
    """A scratch folder whose files move into `folder` if the block succeeds, in place of the `stale` ones."""
    target = Path(folder)
    if target.exists() and not target.is_dir():
        raise InputError(f"{target} is a file. Give the name of a folder.")
    home = next(parent for parent in (target, *target.absolute().parents) if parent.is_dir())
    scratch = home / f".spinloop-{secrets.token_hex(4)}"
    scratch.mkdir()
    try:
        yield scratch
        if not target.exists():
            target.absolute().parent.mkdir(parents=True, exist_ok=True)
            scratch.rename(target)
            return
        # The earlier files are moved aside first, so that an interruption can put them back.
        new, earlier = sorted(file for file in scratch.rglob("*") if file.is_file()), scratch / ".earlier"
        places = [target / file.relative_to(scratch) for file in new]
        aside = {old: earlier / str(number) for number, old in enumerate({*stale, *places}) if old.exists()}
        earlier.mkdir()
        try:
            for old, away in aside.items():
                old.replace(away)
            for file, place in zip(new, places, strict=True):
                place.parent.mkdir(parents=True, exist_ok=True)
                file.replace(place)
        except BaseException:
            for old, away in aside.items():
                if away.exists():
                    away.replace(old)
            raise
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 with Unix line ends."""
    with replacing(path) as temporary:
        temporary.write_bytes(text.encode())
