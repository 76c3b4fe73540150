"""A sequence played on a subject."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from itertools import count
from typing import Any, Literal, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from spinloop.data.magnet import Magnet
from spinloop.data.raw import InMemory, RawData, Trace
from spinloop.data.timeline import STRONGEST_FIELD, Timeline
from spinloop.errors import InputError, unknown
from spinloop.formats.pulseq import SequenceLike, as_timeline
from spinloop.phantoms.arrays import uniform
from spinloop.phantoms.coils import CoilMaps, Coils, LoopArray
from spinloop.phantoms.objects import Phantom, Spins
from spinloop.phantoms.thermal import thermal_covariance
from spinloop.resources import require_memory
from spinloop.simulator.apparent import apparent
from spinloop.simulator.bloch.engine import BlochEngine, converged_spins, default_spins
from spinloop.simulator.doubts import check_clocks
from spinloop.simulator.imperfections import Imperfections
from spinloop.simulator.matter import Matter
from spinloop.simulator.noise import MOST_NOISE, add_noise, unseen_error
from spinloop.simulator.pathway.engine import OutOfReachError, PathwayEngine
from spinloop.simulator.pathway.magnetisation.known import Known
from spinloop.simulator.pulses import DIFFUSION, Z
from spinloop.simulator.schedule import Schedule

ENGINES = ("auto", "pathway", "bloch")
USUAL_FIELD = 3.0  # T
USUAL_TOLERANCE = 1e-3
TRACE_DWELL = 0.005
_CALIBRATION_STREAM = 11
_KEPT_CHUNKS = 4  # A reconstruction goes to and fro within a few frames, and between three projections.
CHUNK_BYTES = 2**27
"""About how much signal is made at a time."""


def simulate(
    sequence: SequenceLike,
    subject: Phantom | Spins,
    coils: Coils | ArrayLike | None = None,
    engine: Literal["auto", "pathway", "bloch"] = "auto",
    tolerance: float | None = None,
    *,
    field: float | None = None,
    noise: float = 0.0,
    imperfections: Imperfections | None = None,
    magnet: Magnet | None = None,
    seed: int | None = None,
    soft_delays: Mapping[str, float] | None = None,
    spins_per_voxel: int | Sequence[int] | None = None,
    stream: bool = False,
    repeat: int = 1,
    calibration: SequenceLike | Sequence[SequenceLike] = (),
) -> RawData:
    """Play a sequence on a subject, and return the raw data.

    s(t) = ∫ pd · coil · Mxy · exp(-i 2π (k·r + Δf t)) dr, where a spin counts 1 and a voxel its mm³.

    Args:
        sequence: A .seq file's path, a `Timeline` or a pypulseq Sequence.
        subject: A `Phantom` or `Spins`.
        coils: None for one uniform coil, a coil array, or complex maps. Those are (coil, nx, ny, nz) on the phantom's
            grid, and (coil, spin) for spins.
        engine: "pathway" (extended phase graphs), "bloch" (isochromats), or "auto". For a `Phantom` that is the first,
            unless only the second can keep the tolerance.
        tolerance: The relative L2 error allowed in the pathway engine's signal. By default it is 1e-3, or as much more
            as keeps the error under a tenth of the thermal noise in the image.
        field: The main field in T; by default that for which the file was made, or else the phantom's, or else 3.
        noise: Thermal noise, as a factor on the real level for these coils at this field.
        imperfections: The scanner's errors; by default it has none.
        magnet: The direction of B0, its own field, and the gradients' non-linearity and concomitant fields. By default
            it is uniform, and as the file states. Concomitant fields are then simulated at 1 T and below.
        seed: That of the noise and of all else that is random in the scanner; by default a person's own, or 0.
        soft_delays: Times in s by the hint of a soft delay, such as `{"TE": 0.03}`.
        spins_per_voxel: For the Bloch engine, the counts along x, y and z, and then across the Lorentzian line.
        stream: Whether to compute samples only as they are read or written, which saves memory.
        repeat: How often the console plays the file.
        calibration: Sequences that are played once each on the same subject, which lies still and starts relaxed.

    Returns:
        The raw data. Its `samples` are complex (coil, sample), every ADC sample in order, and its `calibration` holds
        the scans of those sequences.
    """
    if not isinstance(subject, Phantom | Spins):
        raise InputError(f"The subject must be a Phantom or Spins, not a {type(subject).__name__}.")
    seed = subject.seed if seed is None else seed
    if engine not in ENGINES:
        raise unknown("engine", str(engine), ENGINES)
    if tolerance is not None and not 1e-7 <= tolerance <= 0.3:
        raise InputError(f"The tolerance is {tolerance:g}; choose one from 1e-7 to 0.3.")
    if not 0 <= noise <= MOST_NOISE or seed < 0 or seed != int(seed):
        raise InputError(
            f"noise ({noise}) must be from 0 to {MOST_NOISE:,.0f}, and seed ({seed}) a whole number from 0 up."
        )
    if spins_per_voxel is not None and (engine == "pathway" or isinstance(subject, Spins)):
        raise InputError("spins_per_voxel is only for a Phantom in the Bloch engine.")
    timeline = as_timeline(sequence, soft_delays, repeat)
    field = main_field(timeline, subject, field)
    magnet = magnet or Magnet.stated_in(timeline)
    array = coil_array(coils, subject, magnet)
    _require_room(timeline, subject, len(array.noise_covariance), stream)
    isochromats = engine == "bloch" or spins_per_voxel is not None
    matter = Matter.of(apparent(subject, timeline, field, not isochromats), field, magnet)
    diffusion = bool(matter.spins[DIFFUSION].any())
    schedule = Schedule(timeline, field, imperfections, subject.motion, diffusion, seed, matter.concomitant)

    if subject.stimuli or subject.motion:
        check_clocks(subject, timeline.duration - schedule.task_start)

    covariance = noise**2 * thermal_covariance(array, field) if noise else 0 * array.noise_covariance

    @cache
    def other_engine() -> BlochEngine | None:
        """The Bloch engine, if it may stand in and can converge."""
        own = Matter.of(apparent(subject, timeline, field, False), field, magnet)
        counts = converged_spins(own, schedule, tolerance or USUAL_TOLERANCE) if engine == "auto" else None
        return None if counts is None else BlochEngine(own, schedule, array, counts, seed)

    solver: BlochEngine | PathwayEngine | None = None
    if len(matter) and schedule.readout_forms:
        if isinstance(subject, Spins):
            # At a point all pathways coincide, and their sum is the Bloch solution.
            solver = BlochEngine(matter, schedule, array, (1, 1, 1, 1), seed)
        elif isochromats:
            counts = (
                default_spins(matter, schedule, tolerance or USUAL_TOLERANCE)
                if spins_per_voxel is None
                else _counts(spins_per_voxel, matter)
            )
            solver = BlochEngine(matter, schedule, array, counts, seed)
        else:
            unseen = 0.0 if tolerance else unseen_error(covariance, timeline, matter.spins[: Z + 1])
            aim = max(tolerance or USUAL_TOLERANCE, 1e-5)
            solver = PathwayEngine(
                matter, schedule, array, aim, unseen=unseen, binding=tolerance is not None, replaceable=other_engine
            )

    times = np.arange(int(timeline.duration / TRACE_DWELL) + 2 if subject.traces else 0) * TRACE_DWELL
    traces = {name: Trace(course(times - schedule.task_start), TRACE_DWELL) for name, course in subject.traces.items()}

    def calibrated(number: int, scan: SequenceLike) -> RawData:
        own = int(np.random.SeedSequence([int(seed), _CALIBRATION_STREAM, number]).generate_state(1)[0])
        options: dict[str, Any] = {
            "field": field,
            "noise": noise,
            "imperfections": imperfections,
            "magnet": magnet,
            "spins_per_voxel": spins_per_voxel,
        }
        return simulate(
            scan, replace(subject, motion=None, traces={}, stimuli={}), array, engine, tolerance, seed=own, **options
        )

    source = _Receiver(schedule, solver, other_engine, covariance, seed)
    raw = RawData(
        timeline,
        len(array.noise_covariance),
        source,
        field,
        traces,
        subject.stimuli,
        source.notes,
        tuple(map(calibrated, count(1), calibration if isinstance(calibration, list | tuple) else [calibration])),
    )
    return raw if stream else replace(raw, source=InMemory(raw.samples, timeline.sample_offsets))


def graphs_of(raw: RawData) -> list[Known]:
    """The phase graphs that a streamed simulation has found so far."""
    engine = raw.source.engine if isinstance(raw.source, _Receiver) else None
    return [own for _, own in sorted(engine.found.items())] if isinstance(engine, PathwayEngine) else []


def needs_no_file(raw: RawData) -> bool:
    """Whether a streamed simulation can be read in any order with little work. If so, it is made ready for that."""
    return isinstance(raw.source, _Receiver) and raw.source.opens_at_random()


def _require_room(timeline: Timeline, subject: Phantom | Spins, coils: int, stream: bool) -> None:
    """The least that a simulation needs: the tables of spins and coils, the longest readout, and what is returned."""
    parts = subject.tissues if isinstance(subject, Phantom) else (subject,)
    entries = sum(np.count_nonzero(np.broadcast_to(part.pd, subject.shape)) for part in parts)
    require_memory(entries * (300.0 + 8 * coils), f"{entries:,} voxels in {coils} coils", "Use larger voxels.")
    between_pulses = np.diff(
        timeline.sample_offsets[[0, *np.searchsorted(timeline.adc_blocks, timeline.rf_blocks), -1]]
    )
    longest = float(between_pulses.max())
    require_memory(longest * (300 + 32 * coils), f"A readout of {longest:,.0f} samples", "Use fewer samples or coils.")
    if not stream:
        size = 8.0 * coils * timeline.sample_offsets[-1]
        require_memory(size, "The samples", "Simulate with stream=True, and write them with write_mrd.")


def main_field(timeline: Timeline, subject: Phantom | Spins, field: float | None) -> float:
    """`field`, or else the file's, the phantom's or the usual one. It must be the phantom's if that has one."""
    field = timeline.main_field if field is None else field
    own = subject.field if isinstance(subject, Phantom) else None
    if field is not None and not 0 < field <= STRONGEST_FIELD:
        raise InputError(f"The field is {field:g}; give it in T.")
    if field and own and abs(field / own - 1) > 0.05:
        raise InputError(f"The phantom was made for {own:g} T, not {field:.3g} T. Make it for this field.")
    return field or own or USUAL_FIELD


def _counts(spins_per_voxel: int | Sequence[int], matter: Matter) -> list[int]:
    counts = np.ravel(spins_per_voxel).tolist()
    counts = counts * 3 if len(counts) == 1 else counts
    if len(counts) not in (3, 4) or any(n < 1 or n != int(n) for n in counts):
        raise InputError("spins_per_voxel is one whole number from 1 up, or (x, y, z), or (x, y, z, frequency).")
    if len(counts) == 3 and matter.r2_prime.any():
        raise InputError("The phantom has a T2′, so spins_per_voxel needs four counts: (x, y, z, frequency).")
    return [*counts, 1][:4]


class _SpinCoils:
    """Sensitivities given for each spin."""

    def __init__(self, maps: np.ndarray, positions: np.ndarray) -> None:
        self._maps, self._tree = maps.T.astype(np.complex64), KDTree(positions)
        self.noise_covariance = np.eye(len(maps))

    def sensitivities(self, positions: np.ndarray) -> np.ndarray:
        return self._maps[self._tree.query(positions)[1]]


def coil_array(coils: Coils | ArrayLike | None, subject: Phantom | Spins, magnet: Magnet | None = None) -> Coils:
    if coils is None:
        return uniform()
    if isinstance(coils, LoopArray) and magnet and magnet.axis not in ("z", coils.field_axis):
        return replace(coils, field_axis=magnet.axis)
    if isinstance(coils, CoilMaps) and isinstance(subject, Phantom):
        coils.check_coverage(subject)
    if hasattr(coils, "sensitivities"):
        return cast(Coils, coils)
    maps = np.asarray(coils)
    if maps.shape[1:] != subject.shape or maps.dtype.kind not in "biufc":
        raise InputError(f"Coil maps need the shape (coil, {', '.join(map(str, subject.shape))}), not {maps.shape}.")
    return CoilMaps(maps, subject.affine) if isinstance(subject, Phantom) else _SpinCoils(maps, subject.position)


class _Receiver:
    """The source of simulated samples: an engine's signal, times the receiver's phase, plus noise.

    It holds the chunks of the signal that were read last.
    """

    def __init__(
        self,
        schedule: Schedule,
        engine: BlochEngine | PathwayEngine | None,
        other_engine: Callable[[], BlochEngine | None],
        covariance: np.ndarray,
        seed: int,
    ) -> None:
        self.schedule = schedule
        self.engine, self._other_engine = engine, other_engine
        self.notes = engine.notes if engine else {}
        self.covariance = covariance
        self.seed = seed
        chunk = schedule.readout_offsets[:-1] // max(CHUNK_BYTES // (8 * len(covariance)), 1)
        self._borders = np.append(np.flatnonzero(np.diff(chunk, prepend=-1)), len(chunk))
        self._most_held, self._held = 1, dict[int, np.ndarray]()

    def opens_at_random(self) -> bool:
        if self.engine:
            self._chunk(0)  # The other engine may take over here.
        if replays := isinstance(self.engine, PathwayEngine) and self.engine.replays:
            self._most_held = _KEPT_CHUNKS
        return replays

    def _signal(self, readouts: slice) -> np.ndarray:
        assert self.engine is not None
        try:
            return self.engine.signal(readouts)
        except OutOfReachError:
            if (other := self._other_engine()) is None:
                raise
        self.engine = other
        self.notes.clear()
        self.notes.update(other.notes)
        return other.signal(readouts)

    def _chunk(self, number: int) -> np.ndarray:
        if number not in self._held:
            if len(self._held) == self._most_held:
                del self._held[next(iter(self._held))]
            first, stop = self._borders[number : number + 2]
            signal = self._signal(slice(first, stop))
            phase = self.schedule.receiver(slice(*self.schedule.readout_adcs[[first, stop]]))
            self._held[number] = signal if phase is None else np.multiply(signal, phase, out=signal)
        self._held[number] = self._held.pop(number)
        return self._held[number]

    def __call__(self, start: int, stop: int) -> np.ndarray:
        timeline = self.schedule.timeline
        low, high = timeline.sample_offsets[[start, stop]]
        out = np.zeros((len(self.covariance), high - low), np.complex64)
        edges = self.schedule.readout_offsets[self._borders]
        for number in np.flatnonzero((edges[:-1] < high) & (edges[1:] > low)).tolist() if self.engine else ():
            a, b = max(low, edges[number]), min(high, edges[number + 1])
            out[:, a - low : b - low] = self._chunk(number)[:, a - edges[number] : b - edges[number]]
        if self.covariance.any() and high > low:
            dwell = np.repeat(timeline.adc_dwells[start:stop], np.diff(timeline.sample_offsets[start : stop + 1]))
            add_noise(out, int(low), dwell, self.covariance, self.seed)
        return out
