"""The pathway engine: plans each epoch, and sums the signals of its families."""

import threading
import warnings
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from spinloop.errors import AccuracyWarning
from spinloop.parallel import spans, thread_map, threads
from spinloop.phantoms.coils import Coils
from spinloop.simulator.matter import Exponent, Matter
from spinloop.simulator.pathway.encoding.points import Points
from spinloop.simulator.pathway.encoding.repetition import Repeats, by_work
from spinloop.simulator.pathway.encoding.signals import FamilySignal
from spinloop.simulator.pathway.graph import epoch
from spinloop.simulator.pathway.graph.terms import smallest
from spinloop.simulator.pathway.magnetisation.families import Family
from spinloop.simulator.pathway.magnetisation.plan import Plan
from spinloop.simulator.pulses import Z
from spinloop.simulator.schedule import Schedule

_TRIAL_SAMPLES = 2**12  # To either side of the strongest readout.
_WEAKER = 0.6  # A signal below this fraction of what was expected is planned again.


@dataclass(frozen=True, eq=False)
class _Solved:
    """An epoch's families, and its whole `signal` if the plan was tried on all of it."""

    number: int
    families: list[FamilySignal]
    repeats: Repeats
    signal: np.ndarray | None


class PathwayEngine:
    """Gives the signal of any stretch of readouts. With `reuse` off, every readout is encoded anew."""

    def __init__(self, matter: Matter, schedule: Schedule, coils: Coils, tolerance: float, reuse: bool = True) -> None:
        self.matter, self.schedule, self.coils, self.tolerance, self.reuse = (
            matter,
            schedule,
            coils,
            tolerance,
            reuse,
        )
        self.exponent = Exponent(matter, schedule)
        self.notes = {"engine": "pathway", "tolerance": f"{tolerance:g}", "estimated_error": "0"}
        self._epochs = epoch.split(self.exponent, tolerance)
        self._current: _Solved | None = None
        self._lock = threading.Lock()
        self._cached_points = lru_cache(2 * threads())(self._make_points)
        self._sensitivities = lru_cache(2 * threads())(self._unknown_sensitivities)

    def _solved(self, number: int) -> _Solved:
        """The plan rests on a model of the object's spectrum, so its strongest readouts are tried first."""
        if self._current is not None and self._current.number == number:
            return self._current
        self._current = None
        first, span = self._epochs[number]
        plan = Plan(self.exponent, first, span, self.tolerance)
        offsets = self.schedule.readout_offsets[span.start : span.stop + 1]
        strongest = int(np.argmax(plan.energies))
        near = np.flatnonzero(np.abs(offsets[:-1] - offsets[strongest]) <= _TRIAL_SAMPLES)
        trial, scale = slice(span.start + near[0], span.start + near[-1] + 1), 1.0
        for attempt in range(2):
            self._cached_points.cache_clear()
            found = plan.families(scale)
            families = [FamilySignal(family, plan.setting, self._points, error, self.reuse) for family, error in found]
            tried = families if trial == span else self._rough(found, plan)
            signal = self._sum(tried, Repeats(tried, len(self.coils.noise_covariance)), trial)
            expected = scale * np.sqrt(plan.energies[near].sum() * self._coil_power([family for family, _ in found]))
            ratio = min(float(np.linalg.norm(signal) / expected), 1.0) if expected else 1.0
            if ratio >= _WEAKER or attempt:
                break
            scale = ratio
        self._report({cause: error / max(ratio, _WEAKER) for cause, error in plan.errors.items()})
        del plan, found
        repeats = Repeats(families if trial != span else [], len(self.coils.noise_covariance))
        self._current = _Solved(number, families, repeats, signal if trial == span else None)
        return self._current

    def _rough(self, found: list[tuple[Family, float]], plan: Plan) -> list[FamilySignal]:
        """The families that make up nearly all of the signal, to be encoded coarsely."""
        energies = np.array([np.sum(family.strengths**2) for family, _ in found])
        strong = [found[i][0] for i in np.flatnonzero(~smallest(energies, 1e-3 * energies.sum()))]
        return [FamilySignal(family, plan.setting, self._points, np.inf, reuse=False) for family in strong]

    def _coil_power(self, families: list[Family]) -> float:
        """The mean of the coils' sum of squares over the strongest family."""
        if not families:
            return 0.0
        family = max(families, key=lambda family: family.strengths[0])
        points, weight = self._points(family), np.abs(self.matter.weight[family.entries])
        some = slice(None, None, max(len(points) // 2000, 1))
        return float(np.average(np.sum(np.abs(points.coils[points.voxel[some]]) ** 2, axis=1), weights=weight[some]))

    def _report(self, errors: dict[str, float]) -> None:
        total = float(np.linalg.norm(list(errors.values())))
        earlier = float(self.notes["estimated_error"])
        self.notes["estimated_error"] = f"{max(total, earlier):.2g}"
        if total > self.tolerance >= earlier:
            causes = {
                "profile": "the slice profile is too fine for these voxels; make them thinner",
                "classes": "the maps vary too widely for the arithmetic; ask for a larger tolerance",
            }
            cause = causes.get(
                max(errors, key=lambda name: errors[name]),
                "more pathways matter than the engine can follow, as when spoilers turn or are not repeated. "
                "Diffusion in the phantom damps them, as it does in tissue",
            )
            message = f"The signal's error may be {total:.1e}, above the tolerance of {self.tolerance:g}: {cause}."
            warnings.warn(message, AccuracyWarning, stacklevel=2)

    def _unknown_sensitivities(self, pose: int) -> tuple[np.ndarray, np.ndarray]:
        """Room for the coil maps of every voxel in a pose, and which are filled. Untouched pages cost nothing."""
        voxels = int(np.prod(self.matter.shape))
        return np.zeros((voxels, len(self.coils.noise_covariance)), np.complex64), np.zeros(voxels, bool)

    def _points(self, family: Family) -> Points:
        pose = int(self.schedule.pose[self.schedule.readout_pulse[family.readout[0]]])
        return self._cached_points(tuple(classes for classes, _ in family.pieces), pose)

    def _make_points(self, parts: tuple, pose: int) -> Points:
        entries = np.concatenate([classes.entries for classes in parts])
        voxel = self.matter.voxel[entries]
        with self._lock:
            maps, known = self._sensitivities(pose)
        missing = entries[~known[voxel]]
        voxels, first = np.unique(self.matter.voxel[missing], return_index=True)
        positions = (
            self.matter.spins[: Z + 1, missing[first]].T @ self.schedule.rotations[pose].T
            + self.schedule.translations[pose]
        )

        def fill(part: slice) -> None:
            maps[voxels[part]] = self.coils.sensitivities(positions[part])

        thread_map(fill, spans(len(voxels), 16384))
        known[voxels] = True
        return Points.of(self.exponent.features(entries), self.exponent.phases, self.matter.voxel_size, maps, voxel)

    def signal(self, readouts: slice) -> np.ndarray:
        """(coil, sample) of consecutive readouts, before the receiver's phase."""
        offsets, parts = self.schedule.readout_offsets, []
        for number, (_, span) in enumerate(self._epochs):
            start, stop = max(span.start, readouts.start), min(span.stop, readouts.stop)
            if start >= stop:
                continue
            solved = self._solved(number)
            if solved.signal is None:
                parts.append(self._sum(solved.families, solved.repeats, slice(start, stop)))
            else:
                parts.append(solved.signal[:, slice(*(offsets[[start, stop]] - offsets[span.start]))].copy())
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    def _sum(self, families: list[FamilySignal], repeats: Repeats, readouts: slice) -> np.ndarray:
        offsets = self.schedule.readout_offsets - self.schedule.readout_offsets[readouts.start]
        out = np.zeros((len(self.coils.noise_covariance), offsets[readouts.stop]), np.complex64)
        work = [family.work(readouts) for family in families]
        for _, (numbers, signal) in by_work(lambda i: families[i].encode(readouts), work, "Encoding"):
            for number, own in zip(numbers.tolist(), signal, strict=True):
                out[:, offsets[number] : offsets[number + 1]] += own
        repeats.add_to(out, readouts, offsets)
        return out
