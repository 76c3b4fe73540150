"""Collects a builder's shots, and makes the .seq file of them through pypulseq."""

import hashlib
import math
import re
from collections.abc import Callable, Hashable, Iterable, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
import pypulseq as pp

from spinloop.errors import InputError
from spinloop.formats.events import GAMMA
from spinloop.formats.pulseq import parse_seq, seq_text
from spinloop.formats.timeline import Timeline
from spinloop.sequences.scanners import Scanner

Event = SimpleNamespace
Block = list[Event]
MAX_BLOCKS = 20_000_000


def system_of(scanner: Scanner) -> pp.Opts:
    """pypulseq's limits for `scanner`. They are a hair lower, since files round amplitudes to six digits."""
    return pp.Opts(
        max_grad=scanner.max_gradient * GAMMA * (1 - 1e-4),
        max_slew=scanner.max_slew * GAMMA * (1 - 1e-4),
        grad_raster_time=scanner.gradient_raster,
        block_duration_raster=scanner.gradient_raster,
        rf_raster_time=scanner.rf_raster,
        adc_raster_time=scanner.adc_raster,
        rf_dead_time=scanner.rf_dead_time,
        rf_ringdown_time=scanner.rf_ringdown,
        adc_dead_time=scanner.adc_dead_time,
        gamma=GAMMA,
        B0=scanner.field,
    )


def round_up(time: float, raster: float) -> float:
    return round(math.ceil(time / raster - 1e-6) * raster, 12)


def duration(*blocks: Block) -> float:
    return sum(pp.calc_duration(*block) for block in blocks if block)


def pause(time: float, system: pp.Opts) -> Block:
    """A block that waits for `time`, to the nearest raster step; empty if that is none."""
    steps = round(time / system.block_duration_raster)
    return [pp.make_delay(steps * system.block_duration_raster)] if steps > 0 else []


def slack(name: str, wanted: float | None, shortest: float, reason: str, system: pp.Opts) -> float:
    """The wait, on the raster, that turns the `shortest` time into the `wanted` one. None asks for the shortest."""
    if wanted is None:
        return 0.0
    raster = system.block_duration_raster
    if wanted < shortest - raster / 2 - 1e-9:
        minimum = round_up(shortest, 1e-5) * 1e3
        raise InputError(f"{name} {wanted * 1e3:g} ms is too short for {reason}; the minimum is {minimum:g} ms.")
    return max(round((wanted - shortest) / raster), 0) * raster


def labels(**values: int) -> Block:
    """Events that set labels."""
    return [pp.make_label(name, "SET", int(value)) for name, value in values.items()]


class Writer:
    """A sequence as an order of shots. pypulseq builds and checks each distinct shot once.

    A shot starts and ends with all gradients at zero, so shots may follow each other in any order.
    """

    def __init__(self, scanner: Scanner) -> None:
        self.scanner, self.system = scanner, system_of(scanner)
        self._sequence = pp.Sequence(self.system)
        self._shots: dict[Hashable, range] = {}
        self._order: list[range] = []
        self._blocks = 0

    def play(self, make: Callable[..., Iterable[Block]], *arguments: Hashable) -> None:
        """Add the blocks of `make(*arguments)`, which must be the same whenever the arguments are."""
        key = (make, *arguments)
        if key not in self._shots:
            start = len(self._sequence.block_events)
            for block in filter(None, make(*arguments)):
                self._sequence.add_block(*block)
            self._shots[key] = range(start, len(self._sequence.block_events))
        self._order.append(self._shots[key])
        self._blocks += len(self._shots[key])
        if self._blocks > MAX_BLOCKS:
            raise InputError(f"The sequence would have over {MAX_BLOCKS:,} blocks. Ask for fewer frames.")

    def set(self, **values: int) -> None:
        """Set labels, in a block that takes no time."""
        self.play(_setting, *values.items())

    def next_frame(self) -> None:
        self.play(_counting)

    def noise_scan(self, samples: int, dwell: float) -> None:
        """ADCs before any pulse, for the coils' noise covariance."""
        adc = pp.make_adc(samples, dwell=dwell, delay=self.system.adc_dead_time, system=self.system)
        block = [adc, pp.make_delay(round_up(duration([adc]), self.system.block_duration_raster))]
        self.set(NOISE=1)
        self.play(lambda: [block] * math.ceil(_NOISE_SAMPLES / samples))
        self.set(NOISE=0)

    def timeline(self, name: str, definitions: Mapping[str, Any]) -> Timeline:
        """The file, read back. A timing error stops it from being written."""
        valid, errors = self._sequence.check_timing()
        if not valid:
            first = errors[0]
            raise InputError(
                f"'{name}' cannot be timed on {self.scanner.name}: the {first.field} of a block's {first.event} "
                f"fails the check {first.error_type}. Choose settings on the scanner's rasters."
            )
        order = np.concatenate([np.arange(shot.start, shot.stop) for shot in self._order]).astype(int)
        total = np.array(list(self._sequence.block_durations.values()))[order].sum()
        for key, value in {"Name": name, **definitions}.items():
            self._sequence.set_definition(key, value)
        head, rest = seq_text(self._sequence).split("[BLOCKS]\n")
        table, tail = rest.split("\n\n", 1)
        rows = [" ".join(row.split()[1:]) for row in table.split("\n")]
        head = re.sub(r"TotalDuration \S+", f"TotalDuration {total:.9g}", head)
        table = "".join([f"{number} {rows[row]}\n" for number, row in enumerate(order.tolist(), 1)])
        text = f"{head}[BLOCKS]\n{table}\n" + tail.split("\n[SIGNATURE]")[0]
        digest = hashlib.md5(text.encode(), usedforsecurity=False).hexdigest()
        return parse_seq(f"{text}\n[SIGNATURE]\nType md5\nHash {digest}\n", f"{name}.seq")


_NOISE_SAMPLES = 4096


def _setting(*values: tuple[str, int]) -> list[Block]:
    return [labels(**dict(values))]


def _counting() -> list[Block]:
    return [[pp.make_label("REP", "INC", 1)]]
