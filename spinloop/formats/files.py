"""Reading text as people save it."""

import codecs
import tomllib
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
