"""Collects a builder's shots, and makes the .seq file of them through pypulseq."""

import math
import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, compress
from typing import Any

import numpy as np
import pypulseq as pp

from spinloop.data.interpreters import Feature, axis_signs
from spinloop.data.timeline import Timeline
from spinloop.errors import InputError
from spinloop.formats.pulseq import seq_text
from spinloop.formats.pulseq.batches import BATCHES
from spinloop.formats.pulseq.joining import parts_of, run_lengths, signed, with_definitions
from spinloop.formats.pulseq.size import require_room
from spinloop.kspace.grid import nearest_axes
from spinloop.sequences.checks.memory import GATE_UPDATES, gradient_updates, pulse_updates
from spinloop.sequences.made_for import console_definitions
from spinloop.sequences.parts.placement import Placement, corners
from spinloop.sequences.parts.timing import Block, Event, System, changed, duration, labels, pause, round_up, slack
from spinloop.sequences.scanners import Scanner

_ESTIMATE_EVERY = 10_000  # Shots.
_LOAD_MARGIN = 2  # A shot to come may have twice the load of the largest so far.
_NOISE_SAMPLES = 4096
_TRIGGER = 200e-6  # s, as in HarmonizedMRI's SMS-EPI.
Make = Callable[..., Iterable[Block]]


@dataclass(frozen=True, eq=False)
class _Run:
    """Blocks by their `rows` in pypulseq's table. Runs of one `form` differ only in what a GE segment may vary.

    `load` is the number of its samples and of its updates, on a console that counts those.
    """

    rows: list[int]
    duration: float
    form: Hashable
    load: np.ndarray


@dataclass(eq=False)
class _Segment:
    """A `shot`, the labels that are `set` and the `frames` that are counted before it, and the `wait` after it."""

    shot: _Run
    set: dict[str, int] = field(default_factory=dict)
    frames: int = 0
    wait: float = 0.0
    opens_batch: bool = False


class Writer:
    """A sequence as an order of shots, of which pypulseq builds each distinct part once.

    A shot starts and ends with all gradients at zero, so shots may follow each other in any order. Each is one
    segment on a scanner that has those.
    """

    def __init__(self, scanner: Scanner, placement: Placement | None = None) -> None:
        self.scanner, self.system = scanner, System(scanner)
        self._placement = placement or Placement(np.eye(3), np.zeros(3))
        self._sequence = pp.Sequence(self.system)
        self._shots: dict[Hashable, _Run] = {}
        self._runs: dict[Hashable, _Run] = {}
        self._gradients: dict[Hashable, Block] = {}
        self._forms: dict[Hashable, int] = {}
        self._segments: list[_Segment] = []
        self._labels: dict[str, int] = {}
        self._used: set[str] = set()
        self._trids: dict[Hashable, int] = {}
        self._frames = self._blocks = 0
        self._duration = 0.0
        self._modulated = self._triggers = self._opens_batch = False
        self._room = np.array([scanner.batch_samples or np.inf, scanner.batch_updates or np.inf])
        self._load, self._largest_load = np.zeros((2, 2))
        self._batches: list[int] = []

    def play(self, make: Make, *arguments: Hashable) -> None:
        """Add the blocks of `make(*arguments)`, which must be the same whenever the arguments are."""
        shot = self._shot(self._triggered, make, *arguments) if self._triggers else self._shot(make, *arguments)
        self._segments.append(_Segment(shot, self._labels, self._frames, opens_batch=self._opens_batch))
        self._labels, self._frames, self._triggers, self._opens_batch = {}, 0, False, False
        self._load, self._largest_load = self._load + shot.load, np.maximum(self._largest_load, shot.load)
        self._blocks += len(shot.rows) + 2
        self._duration += shot.duration
        if not len(self._segments) % _ESTIMATE_EVERY:
            require_room(self._blocks, self._duration, "The sequence")

    @property
    def size(self) -> np.ndarray:
        """About how many blocks have been played, and how long they last in s."""
        return np.array([self._blocks, self._duration])

    def batch_is_full(self, shots: int) -> bool:
        """Whether the console may lack the memory for this many more `shots`. If so, the next shot opens a batch."""
        self._opens_batch = bool(np.any(self._load + _LOAD_MARGIN * shots * self._largest_load > self._room))
        self._load = self._load * (not self._opens_batch)
        return self._opens_batch

    def repetition_time(self, wanted: float | None, shot: float, count: int, what: str) -> float:
        """The TR nearest to `wanted` that holds `count` shots of `shot` s, with the time that the scanner adds."""
        least = count * (shot + self.system.segment_gap)
        return least + slack("TR", wanted, least, f"{count} {what}", self.system)

    def spread(self, tr: float, make: Make, numbers: Sequence[int], *arguments: Hashable) -> None:
        """Play `make(number, *arguments)` for each of `numbers`, evenly spread over `tr`."""
        raster, left = self.system.block_duration_raster, tr
        start = self._duration
        for number in numbers:
            self.play(make, number, *arguments)
            busy = self._segments[-1].shot.duration + self.system.segment_gap
            self._segments[-1].wait = math.floor((tr / len(numbers) - busy) / raster + 1e-6) * raster
            left -= busy + self._segments[-1].wait
        self._segments[-1].wait += left
        self._duration = start + tr

    def set(self, **values: int) -> None:
        """Set labels before the next shot."""
        self._labels |= values
        self._used |= values.keys()

    def trigger(self) -> None:
        """Send an output pulse from the block of the next shot's excitation."""
        if not self.scanner.plays(Feature.OUTPUT_TRIGGERS):
            raise InputError(
                f"{self.scanner.name} plays no triggers, since its interpreter drops them. Turn off trigger."
            )
        self._triggers = True

    def _triggered(self, make: Make, *arguments: Hashable) -> list[Block]:
        blocks = list(make(*arguments))
        number = next(n for n, block in enumerate(blocks) if any(getattr(e, "use", "") == "excitation" for e in block))
        length = min(_TRIGGER, duration(blocks[number]))
        pulse = pp.make_digital_output_pulse(self.scanner.trigger_channel, duration=length, system=self.system)
        blocks[number] = [*blocks[number], pulse]
        return blocks

    def next_frame(self) -> None:
        self._frames += 1
        self._used.add("REP")

    def noise_scan(self, samples: int, dwell: float) -> None:
        """ADCs without a pulse, for the coils' noise covariance."""
        adc = pp.make_adc(samples, dwell=dwell, delay=self.system.adc_dead_time, system=self.system)
        block = [adc, pp.make_delay(round_up(duration([adc]), self.system.block_duration_raster))]
        self.set(NOISE=1)
        largest = self._largest_load
        self.play(lambda: [block] * math.ceil(_NOISE_SAMPLES / samples))
        self._largest_load = largest
        self.set(NOISE=0)

    def _shot(self, make: Make, *arguments: Hashable) -> _Run:
        key = (make, *arguments)
        if key not in self._shots:
            blocks = self._placement.moved(list(filter(None, make(*arguments))))
            if not self.scanner.plays(Feature.ADC_PHASE):  # The reconstruction undoes the pulses' phase instead.
                blocks = [[changed(e, phase_offset=0.0) if e.type == "adc" else e for e in block] for block in blocks]
            runs = [self._run(part) for part in _closed_parts(blocks)]
            form = self._forms.setdefault(tuple(run.form for run in runs), len(self._forms))
            rows, load = [row for run in runs for row in run.rows], sum((run.load for run in runs), np.zeros(2))
            self._shots[key] = _Run(rows, sum(run.duration for run in runs), form, load)
        return self._shots[key]

    def _run(self, blocks: list[Block]) -> _Run:
        key = tuple(tuple(map(_content, block)) for block in blocks)
        if key not in self._runs:
            start = len(self._sequence.block_events)
            turned = list(map(self._turned, blocks, key))
            for block in turned:
                self._modulated |= any(np.size(getattr(event, "phase_modulation", ())) > 1 for event in block)
                self._used |= {event.label for event in block if event.type == "labelset"}
                self._sequence.add_block(*block)
            rows = list(range(start, start + len(blocks)))
            lengths = [self._sequence.block_durations[row + 1] for row in rows]
            form = self._forms.setdefault(tuple(map(_form, turned, lengths)), len(self._forms))
            self._runs[key] = _Run(rows, sum(lengths), form, self._load_of(turned))
        return self._runs[key]

    def _load_of(self, blocks: list[Block]) -> np.ndarray:
        load = np.zeros(2)
        for event in chain(*blocks) if np.isfinite(self._room).any() else ():
            if event.type in ("trap", "grad"):
                load[1] += gradient_updates(*corners(event), self.scanner.gradient_raster)
            elif event.type == "rf":
                load[1] += pulse_updates(event.signal)
            elif event.type == "adc":
                load += event.num_samples, GATE_UPDATES
        return load

    def _turned(self, block: Block, contents: tuple[Hashable, ...]) -> Block:
        """`block` on the console's axes. The lines of a train share few gradients, which pypulseq is given once."""
        plain = [event for event in block if event.type not in ("trap", "grad")]
        if len(plain) == len(block):
            return block
        key = tuple(own for event, own in zip(block, contents, strict=True) if event.type in ("trap", "grad"))
        if key not in self._gradients:
            gradients = [event for event in block if event.type in ("trap", "grad")]
            self._gradients[key] = self._on_consoles_axes(self._placement.turned(gradients, self.system))
            for event in self._gradients[key]:
                if event.type == "grad":
                    event.id, event.shape_IDs = self._sequence.register_grad_event(event)
        return [*plain, *self._gradients[key]]

    def _on_consoles_axes(self, block: Block) -> Block:
        """`block` with the opposite sign on each gradient that the console plays against the patient's axis."""
        signs = dict(zip("xyz", axis_signs(self.scanner.console.axes), strict=True))
        return [pp.scale_grad(e, signs[e.channel]) if e.type in ("trap", "grad") else e for e in block]

    def take(self) -> list[int]:
        """The rows of all that was played since the last call, which make one file.

        Each segment opens with one block of all its labels. The first sets every label that the file uses, since
        Siemens' interpreter 1.5.0 aborts on a counter that was never set.
        """
        order: list[int] = []
        self._batches = []
        self._segments[0].set = dict.fromkeys(sorted(self._used - {"TRID"}), 0) | self._segments[0].set
        for segment in self._segments:
            if segment.opens_batch:
                self._batches.append(len(order))
            wait = pause(segment.wait, self.system)
            if self.scanner.segment_gap is not None:
                segment.set["TRID"] = self._trids.setdefault((segment.shot.form, bool(wait)), len(self._trids) + 1)
            order += self._shot(_opening, segment.frames, *segment.set.items()).rows
            order += segment.shot.rows
            order += self._run([wait]).rows if wait else []
        order += self._shot(_opening, self._frames).rows
        self._segments, self._labels, self._frames = [], {}, 0
        return order

    def timeline(self, name: str, definitions: Mapping[str, Any], order: list[int] | None = None) -> Timeline:
        """The file of the rows in `order`, by default of all that was played, read back.

        Files that are taken before any is written share their events.
        """
        scanner, order = self.scanner, order or self.take()
        if self._modulated and (scanner.pulseq_format == "1.4" or not scanner.plays(Feature.ADC_MODULATION)):
            raise InputError(
                f"Samples on the ramps need a modulated receiver to move the field of view along the readout, which "
                f"format {scanner.pulseq_format} on {scanner.name} lacks. Turn off ramp_sampling, or move the centre."
            )
        total = np.array(list(self._sequence.block_durations.values()))[order].sum()
        for key, value in {"Name": name, **definitions, **self._own_definitions(definitions)}.items():
            self._sequence.set_definition(key, value)
        # pypulseq does not renumber an ADC's shape when it removes duplicates.
        text = seq_text(
            self._sequence, v141_compat=scanner.pulseq_format == "1.4", remove_duplicates=not self._modulated
        )
        head, rows, tail = parts_of(text)
        head = re.sub(r"TotalDuration \S+", f"TotalDuration {total:.9g}", head)
        timeline = signed(head, [rows[row] for row in order], tail, name)
        kept = np.ones(len(order), bool)
        if not scanner.plays(Feature.EXTENSIONS):
            # The console refuses blocks with extensions, so labels become definitions. k gives LIN and REV.
            runs = [f"Label{key} {run_lengths(v)}\n" for key, v in timeline.labels.items() if key not in ("LIN", "REV")]
            rows, kept = [row.rpartition(" ")[0] + " 0" for row in rows], timeline.durations > 0
            head = head.replace("[DEFINITIONS]\n", "[DEFINITIONS]\n" + "".join(runs))
            tail = re.sub(r"(?:#.*\n)*(?:\[EXTENSIONS\]|extension .*)\n(?:.+\n)*\n", "", tail)
            timeline = signed(head, [rows[row] for row in compress(order, kept)], tail, name)
        starts = " ".join(str(kept[:start].sum() + 1) for start in [0, *self._batches])
        return with_definitions(timeline, {BATCHES: starts}) if self._batches else timeline

    def _own_definitions(self, definitions: Mapping[str, Any]) -> dict[str, Any]:
        """Those that the console needs, beside or in place of the builder's `definitions`."""
        scanner = self.scanner
        found: dict[str, Any] = console_definitions(scanner)
        if self._placement.centre.any():
            found["Centre"] = self._placement.centre.tolist()
        if "SlicePositions" in definitions:  # The console's own reconstruction reads them along the file's axis.
            sign = axis_signs(scanner.console.axes)[nearest_axes(self._placement.axes)[2]]
            found["SlicePositions"] = [sign * position + 0.0 for position in definitions["SlicePositions"]]
        if scanner.pulseq_format == "1.4":
            found["RfCentre"] = "middle"
        if scanner.console.holds_samples:  # It plays shapes on these rasters, in µs, and not on the file's.
            found |= {"tx_t": scanner.rf_raster * 1e6, "grad_t": scanner.gradient_raster * 1e6}
        return found


def _opening(frames: int, *values: tuple[str, int]) -> list[Block]:
    return [labels(**dict(values)) + ([pp.make_label("REP", "INC", frames)] if frames else [])]


def _closed_parts(blocks: list[Block]) -> Iterator[list[Block]]:
    """`blocks`, cut wherever all gradients are zero."""
    start = 0
    for stop, block in enumerate(blocks, 1):
        if stop == len(blocks) or not any(event.type == "grad" and event.last for event in block):
            yield blocks[start:stop]
            start = stop


def _content(event: Event) -> Hashable:
    return tuple(
        value if isinstance(value, float) else value.tobytes() if isinstance(value, np.ndarray) else str(value)
        for value in vars(event).values()
    )


def _form(block: Block, length: float) -> Hashable:
    """A block without its amplitudes, offsets and labels. A pure delay may last any time."""
    parts: list[Hashable] = []
    for event in block:
        if event.type in ("trap", "grad"):
            times, values = corners(event)
            shape = np.round(values / (values[np.argmax(np.abs(values))] or 1), 7) + 0.0
            parts.append((event.channel, times.tobytes(), shape.tobytes()))
        elif event.type == "rf":
            parts.append((event.delay, event.t.tobytes(), event.signal.tobytes()))
        elif event.type == "adc":
            parts.append((event.delay, event.num_samples, event.dwell))
        elif event.type == "output":
            parts.append(event.channel)
    return (round(length, 9), frozenset(parts)) if parts else length > 0
