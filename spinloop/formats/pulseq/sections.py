"""Cuts a Pulseq file into sections and tables of numbers that remember their line numbers."""

import io
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from spinloop.errors import InputError

_HEADING = re.compile(r"\n[ \t]*(?:\[[ \t]*(\w+)[ \t]*\]|extension[ \t]+(\w+)[ \t]+(\d{1,9}))[ \t]*(?=\n)")
_CORE = "VERSION DEFINITIONS BLOCKS RF GRADIENTS TRAP ADC DELAYS EXTENSIONS SHAPES SIGNATURE"
LARGEST_ID = 2**31 - 1
LARGEST = 1e15


@dataclass(frozen=True)
class Section:
    """The `body` under a heading. The body starts with the end of line number `line` of `file`."""

    file: str
    name: str
    line: int
    body: str

    def error(self, line: int, cause: str) -> InputError:
        return InputError(f"{self.file}, line {line}: {cause}")

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """The line number and the words of each line that is neither empty nor a comment."""
        for line, text in enumerate(self.body.split("\n"), self.line):
            words = text.partition("#")[0].split()
            if words:
                yield line, words

    def row_error(self, row: int, cause: str) -> InputError:
        return self.error(next(line for i, (line, _) in enumerate(self.rows()) if i == row), cause)

    def numbers(self, line: int, words: list[str]) -> list[float]:
        values = []
        for word in words:
            try:
                value = float(word)
            except ValueError:
                value = math.nan
            if not math.isfinite(value):
                raise self.error(line, f"'{word[:40]}' in {self.name} is not a finite number.")
            if abs(value) > LARGEST:
                raise self.error(line, f"'{word[:40]}' in {self.name} is beyond any scanner; the limit is {LARGEST:g}.")
            values.append(value)
        return values

    def check_width(self, line: int, words: list[str], *widths: int) -> None:
        if len(words) not in widths:
            raise self.error(
                line,
                f"this {self.name} row has {len(words)} values, but the file's version needs {widths[0]}. "
                "The file is cut short or its [VERSION] is wrong; write it again.",
            )

    def table(self, width: int) -> np.ndarray:
        """All rows as floats, (row, width)."""
        if not re.search(r"^[ \t]*[^#\s]", self.body, re.MULTILINE):
            return np.zeros((0, width))
        try:
            table = np.loadtxt(io.StringIO(self.body), ndmin=2)
            if table.shape[1] == width and np.abs(table).max() <= LARGEST:
                return table
        except ValueError:
            pass  # The slow pass below finds the line.
        rows = []
        for line, words in self.rows():
            self.check_width(line, words, width)
            rows.append(self.numbers(line, words))
        return np.array(rows).reshape(-1, width)

    def integers(self, width: int) -> np.ndarray:
        """All rows as whole numbers from 0 up, (row, width)."""
        table = self.table(width)
        bad = np.flatnonzero(((table < 0) | (table != np.floor(table))).any(axis=1))
        if len(bad):
            raise self.row_error(bad[0], f"{self.name} holds only whole numbers from 0 up.")
        return table.astype(np.int64)

    def new_id(self, line: int, value: float, taken: object) -> int:
        """`value` as the id of a row, which must not be in `taken`."""
        if value != int(value) or not 0 < value <= LARGEST_ID:
            raise self.error(line, f"the id {value:g} is not a positive whole number.")
        if int(value) in taken:  # type: ignore[operator]
            raise self.error(line, f"the id {int(value)} is defined twice in {self.name}.")
        return int(value)


@dataclass(frozen=True)
class Sections:
    """The `core` sections by name, and the `extensions` as (name, section) by their type number."""

    file: str
    core: dict[str, Section]
    extensions: dict[int, tuple[str, Section]]

    def __getitem__(self, name: str) -> Section:
        """The named section; an absent one is empty."""
        return self.core.get(name) or Section(self.file, f"[{name}]", 1, "")


def split(text: str, file: str) -> Sections:
    """Cut `text` at its headings."""
    padded = f"\n{text}\n"
    headings = list(_HEADING.finditer(padded))
    if not headings:
        cause = "has no Pulseq sections such as [VERSION] and [BLOCKS]" if text.strip() else "is empty"
        raise InputError(f"{file}, line 1: the file {cause}. Give a Pulseq text file (.seq).")
    sections = Sections(file, {}, {})
    line, counted = 0, 0
    for heading, end in zip(headings, [h.start() for h in headings[1:]] + [len(padded)], strict=True):
        line += padded.count("\n", counted, heading.end())
        counted = heading.end()
        core, extension, number = heading.groups()
        section = Section(file, f"[{core}]" if core else extension, line, padded[heading.end() : end])
        if core and core not in _CORE.split():
            raise section.error(line, f"[{core}] is not a Pulseq section. They are: {_CORE}.")
        if (core in sections.core) if core else (int(number) in sections.extensions):
            raise section.error(line, f"{section.name} appears twice. Keep one sequence in a file.")
        if core:
            sections.core[core] = section
        else:
            sections.extensions[int(number)] = (extension, section)
    return sections
