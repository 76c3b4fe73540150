"""The [SHAPES] section: run-length coded derivatives, or plain samples."""

import re

import numpy as np

from spinloop.formats.pulseq.sections import Section

MAX_SAMPLES = 50_000_000
"""The most samples that the shapes of a file may unpack to, and the most in one ADC."""

_HEADER = re.compile(r"\n[ \t]*shape_id[ \t]+(\d{1,10})\s+num_samples[ \t]+(\d{1,18})[ \t]*(?=\n)", re.I)


def read_shapes(section: Section, always_packed: bool) -> dict[int, np.ndarray]:
    """Every shape by id. Before format 1.4 a shape is packed even where that saves nothing."""
    body = section.body + "\n"
    headers = list(_HEADER.finditer(body))
    ends = [header.start() for header in headers] + [len(body)]
    for line, _ in Section(section.file, section.name, section.line, body[: ends[0]]).rows():
        raise section.error(line, "a shape must start with the lines 'shape_id N' and 'num_samples N'.")
    shapes: dict[int, np.ndarray] = {}
    line, counted, total = section.line, 0, 0
    for header, end in zip(headers, ends[1:], strict=True):
        line += body.count("\n", counted, header.end())
        counted = header.end()
        number, count = section.new_id(line - 1, int(header[1]), shapes), int(header[2])
        total += count
        if count == 0 or total > MAX_SAMPLES:
            raise section.error(line, f"shape {number} claims {count:,} samples; a file may hold 1 to {MAX_SAMPLES:,}.")
        stored = Section(section.file, f"shape {number}", line, body[header.end() : end]).table(1)[:, 0]
        plain = stored if len(stored) == count else None
        shape = _unpack(stored, count) if always_packed or plain is None else None
        shape = plain if shape is None else shape
        if shape is None:
            raise section.error(
                line,
                f"shape {number} does not unpack to its {count} samples. The file is cut short or damaged.",
            )
        shapes[number] = shape
    return shapes


def _unpack(stored: np.ndarray, count: int) -> np.ndarray | None:
    """Two equal steps are followed by the number of further repeats."""
    repeats = np.ones(len(stored), np.int64)
    free = 0
    for i in np.flatnonzero(stored[:-1] == stored[1:]).tolist():
        # Some writers print two unequal steps as equal ones, with no count after them.
        if i < free or i + 2 >= len(stored) or not 0 <= stored[i + 2] <= count or stored[i + 2] % 1:
            continue
        repeats[i : i + 3] = stored[i + 2] + 2, 0, 0
        free = i + 3
    return np.cumsum(np.repeat(stored, repeats)) if repeats.sum() == count else None
