"""The Bloch engine: isochromats, each followed through every pulse. It is the reference for the other."""

import warnings
from collections.abc import Sequence
from functools import cached_property
from operator import methodcaller

import numpy as np
from numba import njit

from spinloop.errors import AccuracyWarning, InputError
from spinloop.kernels import FAST
from spinloop.parallel import spans, thread_map
from spinloop.phantoms.coils import Coils
from spinloop.simulator.matter import Exponent, Matter
from spinloop.simulator.numerics import decay, distinct, fingerprints, phasors, turn
from spinloop.simulator.pulses import B1, DIFFUSION, FIELDS, OFF_RESONANCE, R1, R2, Z
from spinloop.simulator.readouts import diffusion_weight
from spinloop.simulator.schedule import Schedule

_BLOCK = 8192
_MOST_SPINS, _MOST_WORK = 4e6, 3e10  # The default number of spins stays within both.
_MEMORY_LIMIT = 4e7  # Spins.
_CACHE_BYTES = 2**30
_DIFFUSION_STREAM = 4


def spins_needed(matter: Matter, schedule: Schedule, tolerance: float) -> np.ndarray:
    """Spins along x, y and z of a voxel, and across its line shape, that resolve all dephasing."""
    memory = np.log(1 / tolerance) / max(matter.spins[R2].min(), 1e-9)
    steps = np.abs(schedule.shift) + np.array([np.ptp(p.path, axis=0) for p in schedule.pulses])[schedule.pulse_kind]
    last = schedule.readout_pulse[-1]
    steps[last] -= np.abs(schedule.shift[last])
    total = np.vstack([np.zeros(3), np.cumsum(steps[: last + 1], axis=0)])
    oldest = np.searchsorted(schedule.centre, schedule.centre[: last + 1] - memory)
    k = (total[1:] - total[np.maximum(oldest - 1, 0)]).max(axis=0)
    if matter.graded:
        longest = min(memory, schedule.centre[last] - schedule.centre[0]) + max(r.t[-1] for r in schedule.readout_forms)
        k = k + np.abs(matter.spins[matter.gradient_rows]).max(axis=1) * longest
    angle = np.pi * matter.voxel_size * (k + np.max([np.abs(r.k).max(axis=0) for r in schedule.readouts], axis=0))
    # Gauss's rule with n points is exact for exp(iωx) once 2n is a little above ω.
    along = np.where(angle**2 / 6 < tolerance / 10, 1, np.ceil(angle / 2 + 1.5 * np.cbrt(angle) + 1))
    return np.append(along, np.ceil(8 * tolerance ** (-2 / 3)) if matter.broad else 1).astype(int)


def _room(matter: Matter, schedule: Schedule) -> float:
    """The most spins in a voxel that do not take too long."""
    work = schedule.readout_offsets[-1] + 10 * len(schedule.centre) + sum(len(p.dt) for p in schedule.pulses) * 4
    return max(min(_MOST_SPINS, _MOST_WORK / work) / len(matter), 1)


def converged_spins(matter: Matter, schedule: Schedule, tolerance: float) -> np.ndarray | None:
    """`spins_needed`, or None if that would take too long. The scatter of a random walk never gets so small."""
    needed = spins_needed(matter, schedule, tolerance)
    return None if schedule.diffusion or np.prod(needed, dtype=float) > _room(matter, schedule) else needed


def default_spins(matter: Matter, schedule: Schedule, tolerance: float) -> np.ndarray:
    """`spins_needed`, cut down with a warning where that would take too long."""
    needed, room = spins_needed(matter, schedule, tolerance), _room(matter, schedule)
    counts = needed.astype(float)
    while np.prod(np.ceil(counts)) > room:
        counts = np.maximum(counts * 0.9, np.minimum(counts, 0.5))
    chosen = np.ceil(counts).astype(int)
    if np.any(chosen < needed):
        warnings.warn(
            f"The Bloch engine uses {tuple(chosen.tolist())} spins per voxel (x, y, z, frequency), but may need "
            f"{tuple(needed.tolist())} to converge. Raise spins_per_voxel, or use the pathway engine.",
            AccuracyWarning,
            stacklevel=2,
        )
    return chosen


def _lorentzian(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Offsets, in half widths, and their weights. They are even near the centre and spread out in the tails."""
    span = min(1.4 * np.log(count), 11.0)  # What lies beyond is 2e-5 of the line.
    u = (np.arange(count) + 0.5 - count / 2) * 2 * span / count
    return np.sinh(u), 1 / np.cosh(u) / np.sum(1 / np.cosh(u))


class BlochEngine:
    """Gives the signal of one stretch of readouts after the other."""

    def __init__(
        self, matter: Matter, schedule: Schedule, coils: Coils, counts: Sequence[int] | np.ndarray, seed: int
    ) -> None:
        self.matter, self.schedule, self.coils, self.seed = matter, schedule, coils, seed
        self.exponent = Exponent(matter, schedule)
        self.counts = tuple(int(count) for count in counts)
        self.notes = {"engine": "bloch", "spins_per_voxel": " ".join(map(str, self.counts))}
        total = len(matter) * int(np.prod(self.counts))
        if total > _MEMORY_LIMIT:
            raise InputError(
                f"{total:,} spins need about {total * 300 / 1e9:.0f} GB. Use fewer spins per voxel, larger "
                "voxels, or the pathway engine."
            )
        # A change of R2′ widens the line, which for one isochromat is a change of its field.
        self.widening = [i for i, change in enumerate(matter.changes) if change.quantity == "r2_prime"]
        levels = self.exponent.interval_levels[:, self.widening]
        self.irreversible = np.array([matter.changes[i].vascular.irreversible for i in self.widening])[:, None]
        maps = matter.losses[: len(self.widening)] * (1 - self.irreversible)
        lowest = np.minimum(levels.min(axis=0)[:, None] * maps, levels.max(axis=0)[:, None] * maps).sum(axis=0)
        if np.any(matter.r2_prime + lowest < -1e-9):
            raise InputError("The activation makes R2′ negative, which spins cannot show. Shorten t2_prime.")
        self.rules = [(x / 2, w / 2) for x, w in map(np.polynomial.legendre.leggauss, self.counts[:3])]
        self.rules.append(_lorentzian(self.counts[3]))
        self.cached_kinds = max(_CACHE_BYTES // (96 * total), 2)
        self._parts = spans(total, min(_BLOCK, max(-(-total // 4), 256)))
        self._rewind()

    def _rewind(self) -> None:
        self._blocks = [_Block(self, part) for part in self._parts]
        self._next = 0

    def signal(self, readouts: slice) -> np.ndarray:
        """(coil, sample) of consecutive readouts, before the receiver's phase."""
        if readouts.start < self._next:
            self._rewind()
        self._next = readouts.stop
        offsets = self.schedule.readout_offsets
        total = np.zeros((offsets[readouts.stop] - offsets[readouts.start], len(self.coils.noise_covariance)), complex)
        for batch in spans(len(self._blocks), 8):
            for part in thread_map(methodcaller("signal", readouts, total.shape), self._blocks[batch]):
                total += part
        return total.T.astype(np.complex64, order="C")


class _Block:
    """Some of the spins, with their magnetisation just after the pulse numbered `self.pulse`."""

    def __init__(self, engine: BlochEngine, part: slice) -> None:
        self.engine, self.part, self.pulse = engine, part, -1
        self.magnetisation = np.zeros((3, part.stop - part.start))
        self.magnetisation[2] = 1
        self.walked = np.zeros((3, part.stop - part.start if engine.schedule.diffusion else 0))
        self.rng = np.random.default_rng([engine.seed, _DIFFUSION_STREAM, part.start])
        self.solved: dict[int, np.ndarray] = {}
        self.received: tuple[int, np.ndarray] | None = None

    @cached_property
    def _spins(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The table of spins, the entry that each is a part of, and its weight."""
        engine, matter = self.engine, self.engine.matter
        entry, *index = np.unravel_index(np.arange(self.part.start, self.part.stop), (len(matter), *engine.counts))
        spins, gradient = np.split(matter.spins[:, entry], [matter.gradient_rows.start])
        weight = matter.weight[entry]
        for axis, ((_, weights), i) in enumerate(zip(engine.rules, index, strict=True)):
            weight = weight * weights[i]
            if axis <= Z:
                step = engine.rules[axis][0][i] * matter.voxel_size[axis]
                spins[axis] += step
                spins[OFF_RESONANCE] += step * gradient[axis] if matter.graded else 0
        offset = engine.rules[3][0][index[3]] / (2 * np.pi)
        spins[OFF_RESONANCE] += offset * matter.r2_prime[entry]
        widths = matter.losses[: len(engine.widening), entry] * (1 - engine.irreversible)
        return np.vstack([spins, offset * widths]), entry, weight

    @cached_property
    def _rates(self) -> np.ndarray:
        """(change, spin): the part of each change of R2′ that is one of R2."""
        return self.engine.matter.losses[: len(self.engine.widening), self._spins[1]] * self.engine.irreversible

    def _solution(self, kind: int) -> np.ndarray:
        if kind not in self.solved:
            if len(self.solved) >= self.engine.cached_kinds:
                self.solved.pop(next(reversed(self.solved)))
            pulse, spins = self.engine.schedule.pulses[kind], self._spins[0]
            felt = [*np.flatnonzero(pulse.axes), OFF_RESONANCE, B1, R1, R2]
            first, index = distinct(fingerprints(np.ascontiguousarray(spins[felt].T).view(np.int64)))
            self.solved[kind] = np.take(pulse.solve(spins[:, first]), index, axis=1)
        return self.solved[kind]

    def _play_next_pulse(self) -> None:
        schedule, spins, last = self.engine.schedule, self._spins[0], self.pulse
        cycles, gap = np.zeros(spins.shape[1]), 0.0
        if last >= 0:
            shift, interval, gap = schedule.shift[last], schedule.interval[last], schedule.gap[last]
            levels = self.engine.exponent.interval_levels[last, : len(spins) - FIELDS]
            cycles = shift @ spins[: Z + 1] + interval * (spins[OFF_RESONANCE] + levels @ spins[FIELDS:])
            if self.engine.irreversible.any():
                self.magnetisation[:2] *= np.exp(-interval * levels[self.engine.matter.fields :] @ self._rates)
            if schedule.diffusion:
                cycles += self._walk(shift, interval, schedule.spread[last])
        self.pulse += 1
        solution = self._solution(schedule.pulse_kind[self.pulse])
        _advance(self.magnetisation, solution, cycles, spins[R1], spins[R2], gap, schedule.phase[self.pulse])

    def _walk(self, shift: np.ndarray, interval: float, spread: np.ndarray) -> np.ndarray:
        """Draw each spin's step and the phase that it gains on the way, which are jointly normal."""
        strength = np.sqrt(2 * self._spins[0][DIFFUSION])
        step = self.rng.standard_normal(self.walked.shape) * strength * np.sqrt(interval)
        lever = shift - spread[:3] / interval
        rest = diffusion_weight(-shift, interval, spread) / (4 * np.pi**2) - lever @ lever * interval
        cycles = shift @ self.walked + lever @ step
        self.walked += step
        return cycles + np.sqrt(max(rest, 0)) * strength * self.rng.standard_normal(len(cycles))

    def _coil_weights(self) -> np.ndarray:
        engine, schedule = self.engine, self.engine.schedule
        pose = int(schedule.pose[self.pulse])
        if self.received is None or self.received[0] != pose:
            _, entry, weight = self._spins
            centres = engine.matter.places(np.arange(entry[0], entry[-1] + 1))
            maps = engine.coils.sensitivities(centres @ schedule.rotations[pose].T + schedule.translations[pose])
            self.received = pose, (maps[entry - entry[0]] * weight[:, None]).astype(np.complex64)
        return self.received[1]

    def signal(self, readouts: slice, shape: tuple[int, ...]) -> np.ndarray:
        engine, schedule, exponent = self.engine, self.engine.schedule, self.engine.exponent
        spins, entry, _ = self._spins
        features, phases = exponent.features(entry, spins), exponent.phases
        features[4] = exponent.features(entry)[4]  # Like the coils, the odd/even error is constant in a voxel.
        features[phases + 1] = 0
        # The changes of R2′ turn the spins here, so their rows move among those that turn.
        moved = exponent.change_rows[engine.widening]
        features[moved] = spins[FIELDS + engine.matter.fields :]
        order = np.concatenate([np.arange(phases), moved, np.setdiff1d(np.arange(phases, exponent.size), moved)])
        features, order = np.vstack([features[order], self._rates]), np.append(order, moved)
        out, unwalked = np.empty(shape, np.complex64), features[: Z + 1].copy()
        for number in range(readouts.start, readouts.stop):
            while self.pulse < schedule.readout_pulse[number]:
                self._play_next_pulse()
            readout = schedule.readouts[schedule.readout_kind[number]]
            courses = exponent.courses([readout], np.zeros((1, 3)), 0.0, exponent.readout_levels[[number]])[0]
            if readout.spread is not None:
                # The mean over all further walks, from where each spin was at the pulse.
                features[: Z + 1] = unwalked + self.walked
                courses[:, phases + 2] = diffusion_weight(-readout.k, readout.t, readout.spread)
            transverse = (self.magnetisation[0] + 1j * self.magnetisation[1]).astype(np.complex64)
            sources = self._coil_weights() * transverse[:, None]
            own = out[schedule.readout_offsets[number] - schedule.readout_offsets[readouts.start] :]
            for part in spans(len(courses), 2**17 // len(transverse)):
                own[part] = phasors(features, courses[part, order], phases + len(moved)) @ sources
        return out


@njit(**FAST)
def _advance(
    m: np.ndarray,
    solution: np.ndarray,
    cycles: np.ndarray,
    r1: np.ndarray,
    r2: np.ndarray,
    gap: float,
    phase: float,
) -> None:
    """Precess and relax up to a pulse, and play it with its phase."""
    offset = phase / (2 * np.pi)
    back = complex(*turn(offset))
    count = m.shape[1]
    x, y, z = np.empty(count), np.empty(count), np.empty(count)
    mx, my, mz = m[0], m[1], m[2]
    for i in range(count):
        real, imag = turn(cycles[i] - offset)
        size = decay(r2[i] * gap)
        x[i], y[i] = size * (mx[i] * real - my[i] * imag), size * (mx[i] * imag + my[i] * real)
    for i in range(count):
        z[i] = 1 + (mz[i] - 1) * decay(r1[i] * gap)
    s = solution
    for i in range(count):
        real = (s[0, i] + s[2, i]) * x[i] + (s[3, i] - s[1, i]) * y[i] + s[4, i] * z[i] + s[6, i]
        imag = (s[1, i] + s[3, i]) * x[i] + (s[0, i] - s[2, i]) * y[i] + s[5, i] * z[i] + s[7, i]
        mx[i], my[i] = real * back.real - imag * back.imag, real * back.imag + imag * back.real
        mz[i] = s[8, i] * x[i] - s[9, i] * y[i] + s[10, i] * z[i] + s[11, i]
