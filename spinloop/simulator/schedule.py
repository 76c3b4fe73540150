"""The sequence as the spins feel it: pulses, the gaps between them, and readouts.

Everything is in the frame of the subject, with the scanner's imperfections in it. Equal pulses and equal
readouts are stored once. Whatever turns all spins alike (drift, translation) is moved into the phases of the
pulses and of the receiver.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, lru_cache
from typing import Any, TypeVar

import numpy as np
from scipy.integrate import cumulative_trapezoid

from spinloop.data.polynomials import Polynomial
from spinloop.data.timeline import Timeline
from spinloop.errors import InputError
from spinloop.kspace.pulses import pulse_roles
from spinloop.kspace.record import KSpace
from spinloop.parallel import spans
from spinloop.phantoms.motion import Motion
from spinloop.simulator.concomitant import Concomitant
from spinloop.simulator.imperfections import Imperfections
from spinloop.simulator.numerics import distinct, fingerprints
from spinloop.simulator.pulses import Pulse
from spinloop.simulator.readouts import Readout

T = TypeVar("T")

# Events are equal if their timing is, and their k at these fractions of their length.
_PROBES = np.array([0.0, 0.1373, 0.3891, 0.7237, 1.0])
_SAME_K, _SAME_TIME = 2e-5, 1e-9
_SAME_CONCOMITANT = 1e-3  # Cycles/m².
_LONGEST_PAUSE = 0.01  # ADCs further apart than this, in s, belong to separate readouts.
_AT_ONCE = 64  # Readouts whose moments are found together.
_KEPT_READOUTS = 1024


class _OnDemand(Sequence[T]):
    """A list whose items are made when they are asked for. A moving subject has too many to keep."""

    def __init__(self, make: Callable[[int], T], count: int, kept: int | None) -> None:
        self._make, self._count = lru_cache(kept)(make), count

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, number: Any) -> Any:
        return self._make(range(self._count)[number])


def _shim_factors(timeline: Timeline) -> np.ndarray:
    """The factor on B1 of each RF shim, and then 1 for a pulse without one.

    A phantom has one B1 map. With several channels that is the map of the one shim which all pulses must then share.
    """
    shims, used = timeline.shims, np.unique(timeline.shim[timeline.rf_blocks])
    if all(len(weights) == 1 for weights in shims):
        return np.array([*(weights[0] for weights in shims), 1], complex)
    if used.min(initial=0) < 0 or not all(np.array_equal(shims[number], shims[used[0]]) for number in used):
        raise InputError(
            f"The pulses of {timeline.name} have different RF shims for several channels, and a phantom has only one "
            "B1 map. Write the file with one shim for all pulses, and give the phantom that shim's map."
        )
    return np.ones(len(shims) + 1, complex)


class Schedule:
    """Arrays over pulses (`centre`, `pulse_kind`, `phase`, `pose`, …) and over readouts (`readout_…`).

    `shift`, `interval` and `spread` run from the centre of a pulse to that of the next; `gap` from its end to
    the next one's start. ADCs before the first pulse have no readout.

    `pulse_form` and `readout_form` index the distinct `pulse_forms` and `readout_forms` in the scanner's frame, which
    have no frequency offset. `pulse_kind` and `readout_kind` index `pulses` and `readouts`, as the subject feels them.
    `pulse_name` is equal for pulses that the scanner plays alike, at the same frequency. `concomitant` holds the terms
    of the concomitant field, as polynomials in the gradient.
    """

    def __init__(
        self,
        timeline: Timeline,
        field: float,
        imperfections: Imperfections | None = None,
        motion: Motion | None = None,
        diffusion: bool = False,
        seed: int = 0,
        concomitant: Sequence[Polynomial] = (),
    ) -> None:
        self.timeline, self.field, self.diffusion = timeline, field, diffusion
        self.imperfections = imperfections or Imperfections()
        self._moment = self.imperfections.moment(timeline)
        self._concomitant = Concomitant(timeline, concomitant, field) if concomitant else None
        self._spreads: dict[bytes, np.ndarray] = {}
        self._place_pulses()
        # A shot lasts from a pulse that does not refocus to the next.
        opens = pulse_roles(timeline) != "r"
        opens[:1] = True
        shot = np.cumsum(opens) - 1
        self.pose, self.rotations, self.translations = (
            np.zeros(len(shot), int),
            np.eye(3)[None],
            np.zeros((1, 3)),
        )
        if motion is not None and len(shot):
            self.pose, self.rotations, self.translations = motion.poses(self.centre[opens][shot] - self.task_start)
        self._measure_intervals()
        self._find_pulse_kinds()
        self._find_readouts()
        self._shot_phase = self.imperfections.shot_phases(int(opens.sum()), seed)[shot]

    def _place_pulses(self) -> None:
        timeline = self.timeline
        edges = np.array([e.shape.edges[[e.shape.active.start, e.shape.active.stop]] for e in timeline.rf_events])
        self._origin = timeline.starts[timeline.rf_blocks] + timeline.per_pulse("delay")
        self.start, self.end = self._origin + edges.reshape(-1, 2)[timeline.rf[timeline.rf_blocks]].T
        self.centre = np.clip(timeline.pulse_centres, self.start, self.end)
        self.interval = np.diff(self.centre, append=self.centre[-1:])
        self.gap = np.append(self.start[1:] - self.end[:-1], 0.0)[: len(self.start)]

    def _own(self, k: np.ndarray, pose: np.ndarray | int) -> np.ndarray:
        """A moment of the scanner as (kx, ky, kz, cycles) of the subject."""
        turned = np.einsum("...ji,...j->...i", self.rotations[pose], k)
        return np.concatenate([turned, np.sum(k * self.translations[pose], axis=-1, keepdims=True)], axis=-1)

    def _measure_intervals(self) -> None:
        at_start, at_centre = self._moment(self.start), self._moment(self.centre)
        shift = np.zeros((len(self.centre), 4))
        shift[:-1] = self._own(at_start[1:] - at_centre[:-1], self.pose[:-1])
        shift[:-1] += self._own(at_centre[1:] - at_start[1:], self.pose[1:])
        self.shift, self.scanner_shift = shift[:, :3], np.diff(at_centre, axis=0, append=at_centre[-1:])
        self._turned = 2 * np.pi * (np.cumsum(shift[:, 3]) - shift[:, 3])
        self.spread = np.zeros((len(self.centre), 4))
        for p in range(len(self.centre) - 1) if self.diffusion else ():
            self.spread[p] = self._spread(p, self.centre[p + 1 : p + 2])[0]
        self.scanner_spread = self.spread.copy()
        self.spread[:, :3] = self._own(self.spread[:, :3], self.pose)[:, :3]

    def _spread(self, pulse: int, times: np.ndarray) -> np.ndarray:
        """∫ k dt and ∫ |k|² dt from the centre of a pulse up to each of the rising `times`, in the scanner."""
        timeline = self.timeline
        if len(times) > 1 or self._moment is not timeline.moment:  # Delays and eddy currents reach back in time.
            return self._integrated(pulse, times)
        blocks = slice(timeline.rf_blocks[pulse], np.searchsorted(timeline.starts, times[0]))
        edges = np.rint((np.append(timeline.starts[blocks], times) - self.centre[pulse]) / _SAME_TIME).astype(int)
        key = edges.tobytes() + timeline.gradient[blocks].tobytes() + timeline.rotation[blocks].tobytes()
        if key not in self._spreads:
            self._spreads[key] = self._integrated(pulse, times)
        return self._spreads[key]

    def _integrated(self, pulse: int, times: np.ndarray) -> np.ndarray:
        begin, starts = self.centre[pulse], self.timeline.starts
        blocks = starts[np.searchsorted(starts, begin) : np.searchsorted(starts, times[-1])]
        corners = np.concatenate([[begin], blocks, times[-1:]])
        steps = np.clip(np.ceil(np.diff(corners) / 1e-5), 1, 2000)
        grid = np.interp(np.arange(steps.sum() + 1), np.concatenate([[0], np.cumsum(steps)]), corners)
        k = self._moment(grid) - self._moment(begin)
        total = cumulative_trapezoid(np.column_stack([k, np.sum(k**2, axis=1)]), grid, axis=0, initial=0)
        return np.column_stack([np.interp(times, grid, column) for column in total.T])

    def _concomitant_since(self, pulse: np.ndarray | int, times: np.ndarray) -> np.ndarray | None:
        """(time, term) in cycles/m², from the centre of one `pulse`, or of one for each of the `times`."""
        if self._concomitant is None:
            return None
        return self._concomitant(times) - self._concomitant(np.atleast_1d(self.centre[pulse]))

    @property
    def concomitant_means(self) -> np.ndarray:
        """(pulse, term) in Hz/m², over each interval."""
        phases = self._concomitant_since(np.arange(len(self.centre)), self.centre + self.interval)
        return np.zeros((len(self.centre), 0)) if phases is None else phases / np.maximum(self.interval, 1e-9)[:, None]

    def _probe(self, begin: np.ndarray, end: np.ndarray, centre: np.ndarray) -> np.ndarray:
        prints = np.zeros(len(begin), np.int64)
        for part in spans(len(begin), 1 << 15):
            times = begin[part, None] + (end - begin)[part, None] * _PROBES
            prints[part] = fingerprints(self._moment(times) - self._moment(centre[part])[:, None], _SAME_K)
        return prints

    def _find_pulse_kinds(self) -> None:
        timeline = self.timeline
        events, event = timeline.rf_events, timeline.rf[timeline.rf_blocks]
        self.frequency, phase = np.array([e.offsets(self.field) for e in events]).reshape(-1, 2)[event].T
        shims = _shim_factors(timeline)
        weight = timeline.per_pulse("amplitude") * shims[timeline.shim[timeline.rf_blocks]]
        phase += np.angle(weight) + 2 * np.pi * self.frequency * (self.centre - self._origin)
        self.phase = phase - self._turned - self.imperfections.drift_phase(self.centre)
        numbers: dict[int, int] = {}
        first, self.pulse_form = distinct(
            np.array([numbers.setdefault(id(e.shape), len(numbers)) for e in events], np.int64)[event],
            fingerprints(np.abs(weight), 1e-6),
            fingerprints(self.centre - self.start, _SAME_TIME),
            self._probe(self.start, self.end, self.centre),
        )
        self.pulse_forms: list[Pulse] = []
        for p in first:
            shape = events[event[p]].shape
            edges = shape.edges[shape.active.start : shape.active.stop + 1]
            k = np.pad(self._moment(self._origin[p] + edges) - self._moment(self.centre[p]), ((0, 0), (0, 1)))
            before = np.append(-k[0], self.centre[p] - self.start[p])
            after = np.append(k[-1], self.end[p] - self.centre[p])
            b1 = abs(weight[p]) * shape.values[shape.active]
            self.pulse_forms.append(Pulse(np.diff(edges), b1, np.diff(k, axis=0), before, after))
        self.pulse_name = distinct(self.pulse_form, fingerprints(self.frequency, 1e-6))[1]
        self.first_of_kind, self.pulse_kind = distinct(self.pulse_name, self.pose)
        self.pulses = _OnDemand(self._pulse, len(self.first_of_kind), None)

    def _pulse(self, kind: int) -> Pulse:
        p = self.first_of_kind[kind]
        pose = self.rotations[self.pose[p]], self.translations[self.pose[p]]
        return self.pulse_forms[self.pulse_form[p]].played(self.frequency[p], *pose)

    def _find_readouts(self) -> None:
        timeline = self.timeline
        begin = timeline.adc_starts + timeline.adc_dwells / 2
        end = begin + timeline.adc_dwells * (np.diff(timeline.sample_offsets) - 1)
        self.adc_pulse = np.searchsorted(self.start, end - _SAME_TIME) - 1
        live = np.flatnonzero(self.adc_pulse >= 0)
        pulse, begin, end = self.adc_pulse[live], begin[live], end[live]
        for i in np.flatnonzero(begin < self.end[pulse] - _SAME_TIME)[:1]:
            raise InputError(
                f"Block {timeline.adc_blocks[live[i]] + 1} samples while an RF pulse is on, which no receiver "
                "can. Start the ADC after the pulse."
            )
        opens = np.ones(len(live), bool)
        opens[1:] = (pulse[1:] != pulse[:-1]) | (begin[1:] - end[:-1] > _LONGEST_PAUSE)
        heads = np.flatnonzero(opens)
        self.readout_adcs = np.append(live[heads], len(timeline.adc_blocks))
        self.readout_offsets = timeline.sample_offsets[self.readout_adcs]
        self.readout_pulse = pulse[heads]
        times = np.column_stack([begin, end, self.end[pulse]]) - self.centre[pulse, None]
        each = np.column_stack([
            fingerprints(times, _SAME_TIME),
            np.diff(timeline.sample_offsets)[live],
            self._probe(begin, end, self.centre[pulse]),
        ])  # fmt: skip
        if (phases := self._concomitant_since(pulse, end)) is not None:
            each = np.column_stack([each, fingerprints(phases, _SAME_CONCOMITANT)])
        whole = np.add.reduceat(fingerprints(each), heads) if len(heads) else heads
        if self.diffusion:
            spreads = np.array([self._spread(pulse[i], begin[i : i + 1])[0] for i in heads]).reshape(-1, 4)
            whole = whole + fingerprints(spreads, np.array([1e-5, 1e-5, 1e-5, 1e-1]))
        first, form = distinct(whole)
        self._set_readouts([own for part in spans(len(first), _AT_ONCE) for own in self._readouts(first[part])], form)

    def _set_readouts(self, forms: list[Readout], form: np.ndarray) -> None:
        self.readout_forms, self.readout_form, pose = forms, form, self.pose[self.readout_pulse]
        first, self.readout_kind = distinct(form, fingerprints(self.rotations, 1e-12)[pose])
        rotations = self.rotations[pose[first]]
        self.readouts = _OnDemand(lambda i: forms[form[first[i]]].turned(rotations[i]), len(first), _KEPT_READOUTS)

    def _readouts(self, numbers: np.ndarray) -> Iterator[Readout]:
        timeline, pulses = self.timeline, self.readout_pulse[numbers]
        adcs = [slice(*self.readout_adcs[number : number + 2]) for number in numbers.tolist()]
        each = [timeline.sample_times(own) for own in adcs]
        counts, together = [len(own) for own in each], np.concatenate(each)
        moments = self._moment(together) - self._moment(self.centre[pulses]).repeat(counts, axis=0)
        gradients, start = timeline.gradients(together), 0
        phases = self._concomitant_since(pulses.repeat(counts), together)
        for p, own, times in zip(pulses.tolist(), adcs, each, strict=True):
            samples, start = slice(start, start + len(times)), start + len(times)
            along = gradients[samples, np.argmax(np.abs(gradients[samples]).sum(axis=0))]
            polarity = np.where(along < -1, -1.0, 1.0)
            offsets = timeline.sample_offsets[own.start : own.stop + 1] - timeline.sample_offsets[own.start]
            turns = np.flatnonzero(polarity[1:] != polarity[:-1]) + 1
            lines = np.union1d(offsets, turns) if len(turns) else offsets
            spread = self._spread(p, times) if self.diffusion else None
            t, concomitant = times - self.centre[p], None if phases is None else phases[samples]
            yield Readout(t, moments[samples], times - self.end[p], polarity, lines, spread, concomitant)

    def freeze(self, times: np.ndarray, undo: np.ndarray, grid: np.ndarray) -> None:
        """Replace the readouts by snapshots that sample k on `grid` (line, sample, 3) in no time at all.

        They are taken at the rising `times`, each after the moment of its row of `undo` is taken away.
        """
        pulse = self.readout_pulse = np.searchsorted(self.start, times) - 1
        t, k = times - self.centre[pulse], self._moment(times) - self._moment(self.centre[pulse]) - undo
        since, count = times - self.end[pulse], grid[..., 0].size
        first, form = distinct(fingerprints(np.column_stack([t, since]), _SAME_TIME), fingerprints(k, _SAME_K))
        self.readout_offsets = np.arange(len(times) + 1) * count
        lines, ones = np.arange(len(grid) + 1) * grid.shape[1], np.ones(count)
        forms = []
        for i in first:
            spread = np.repeat(self._spread(int(pulse[i]), times[i : i + 1]), count, axis=0) if self.diffusion else None
            forms.append(Readout(t[i] * ones, k[i] + grid.reshape(-1, 3), since[i] * ones, ones, lines, spread))
        self._set_readouts(forms, form)

    def read_instead(self, readouts: list[tuple[int, np.ndarray, np.ndarray]]) -> np.ndarray:
        """Replace the readouts by others, and return the factor by which the receiver multiplies each of their samples.

        Each is the pulse that it follows, the times (line, sample) from that pulse's centre, and the scanner's gradient
        moment (line, sample, 3) that the samples are to have. They come in the order of their pulses.
        """
        kinds: dict[bytes, int] = {}
        forms: list[Readout] = []
        kind, phases = [], []
        for p, times, moment in readouts:
            t = np.maximum(times.ravel(), self.end[p] - self.centre[p])
            k = moment.reshape(-1, 3) - self._moment(self.centre[p])
            key = np.rint(np.column_stack([t / (10 * _SAME_TIME), k / (100 * _SAME_K)])).astype(int).tobytes()
            kind.append(kinds.setdefault(key + self.pulse_form[p].tobytes() * self.diffusion, len(kinds)))
            if kind[-1] == len(forms):
                spread = (
                    self._spread(p, self.centre[p] + t.mean(keepdims=True)).repeat(len(t), 0)
                    if self.diffusion
                    else None
                )
                lines, since = np.arange(len(times) + 1) * times.shape[1], t + self.centre[p] - self.end[p]
                concomitant = self._concomitant_since(p, self.centre[p] + t)
                forms.append(Readout(t, k, since, np.ones(len(t)), lines, spread, concomitant))
            phases.append(self._turned[p] + 2 * np.pi * k @ self.translations[self.pose[p]])
        self.readout_pulse = np.array([p for p, _, _ in readouts])
        self._set_readouts(forms, np.array(kind))
        self.readout_offsets = np.cumsum([0, *map(len, phases)])
        return np.exp(-1j * np.concatenate(phases)).astype(np.complex64)

    @property
    def readout_middle(self) -> np.ndarray:
        """The time from the centre of the pulse to the middle of each readout."""
        return np.array([readout.t.mean() for readout in self.readout_forms])[self.readout_form]

    @cached_property
    def task_start(self) -> float:
        """The time in s at which the subject's clock starts. A subject that never changes spares the sorting."""
        return KSpace(self.timeline).task_start

    def course_means(self, course: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """A time course's mean over each interval, and from its pulse to the middle of each readout."""
        begin = np.concatenate([self.centre, self.centre[self.readout_pulse]]) - self.task_start
        length = np.concatenate([self.interval, self.readout_middle])
        pieces = np.maximum(np.ceil(length / 0.1), 1).astype(int)
        owner = np.repeat(np.arange(len(begin)), pieces)
        number = np.arange(len(owner)) - np.repeat(np.cumsum(pieces) - pieces, pieces)
        nodes, weights = np.polynomial.legendre.leggauss(3)
        times = begin[owner, None] + (length / pieces)[owner, None] * (number[:, None] + (nodes + 1) / 2)
        means = np.bincount(owner, course(times) @ weights / 2, len(begin)) / pieces
        return means[: len(self.centre)], means[len(self.centre) :]

    def receiver(self, adcs: slice) -> np.ndarray | None:
        """The factor by which the receiver multiplies each sample of ADCs after the first pulse; None for 1."""
        timeline = self.timeline
        events, pulse = timeline.adc[timeline.adc_blocks[adcs]], self.adc_pulse[adcs]
        phases = {event: timeline.adc_events[event].receiver_phase(self.field) for event in np.unique(events)}
        moved = self.imperfections.drift or self.translations.any()
        if not (moved or (self._shot_phase - self._turned)[pulse].any() or any(own.any() for own in phases.values())):
            return None
        counts = np.diff(timeline.sample_offsets[adcs.start : adcs.stop + 1])
        phase = np.concatenate([phases[event] for event in events.tolist()])
        phase += np.repeat((self._shot_phase - self._turned)[pulse], counts)
        if moved:
            times = timeline.sample_times(adcs)
            k = self._moment(times) - np.repeat(self._moment(self.centre[pulse]), counts, axis=0)
            cycles = np.einsum("si,si->s", k, np.repeat(self.translations[self.pose[pulse]], counts, axis=0))
            phase -= self.imperfections.drift_phase(times) + 2 * np.pi * cycles
        return np.exp(1j * phase).astype(np.complex64)
