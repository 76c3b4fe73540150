"""The pathway engine: plans each epoch, checks the plan on its strongest readouts, and keeps the tolerance."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from spinloop.errors import AccuracyWarning, InputError
from spinloop.parallel import threads
from spinloop.phantoms.coils import Coils
from spinloop.resources import memory
from spinloop.simulator.matter import Exponent, Matter
from spinloop.simulator.pathway import budget
from spinloop.simulator.pathway.calibration import expected_strength, strength
from spinloop.simulator.pathway.encoding.receivers import Receivers
from spinloop.simulator.pathway.graph import epoch
from spinloop.simulator.pathway.magnetisation.known import Known
from spinloop.simulator.pathway.magnetisation.plan import Plan
from spinloop.simulator.pathway.magnetisation.setting import Setting
from spinloop.simulator.pathway.moving import Moving, keeps_moving
from spinloop.simulator.pathway.still import Still
from spinloop.simulator.schedule import Schedule

_WEAKEST_GUESS = 0.2  # A rough signal may cancel where the real one does not, so only the trial can go below this.
_EFFORTS = 1, 4, 16  # Factors on the limits of a plan.
_STRICTER = 0.2  # A greater effort also holds every step tighter, by this power of it.
_GRAPH_BYTES = 4e8  # For each thread, at an effort of 1.
_CAUSES = {
    "profile": "the slice profile is too fine for these voxels. Make them thinner",
    "plane": "the motion or the field's gradient is too large for these voxels. Make them smaller",
    "classes": "the phantom's maps vary too widely. Use fewer voxels",
}
_TOO_MANY = (
    "more pathways matter than the engine can follow, as when spoilers turn or are not repeated. "
    "Give the phantom diffusion, which damps them as it does in tissue"
)


class OutOfReachError(InputError):
    """The engine cannot keep its tolerance."""


def _cause(plan: Plan) -> str:
    return _CAUSES.get(max(plan.errors, key=plan.errors.__getitem__), _TOO_MANY)


def _refusal(plan: Plan, error: float, tolerance: float) -> OutOfReachError:
    mend = f", or set a tolerance of {2 * error:.2g}" if 2 * error <= budget.COARSEST else ""
    message = f"The signal's error would be about {error:.1e}, above the tolerance of {tolerance:g}"
    return OutOfReachError(f"{message}, because {_cause(plan)}{mend}.")


class PathwayEngine:
    """Gives the signal of any stretch of readouts. With `reuse` off, every readout is encoded anew.

    `found` holds the graphs of the epochs that have been read. Those `known` from another scan are used where they fit.
    An error of `unseen` in each sample, as its root sum of squares over the coils, may exceed the `tolerance`.
    An error of up to 1% that no effort cures is only told, unless that is `binding` or this engine is `replaceable`.
    """

    def __init__(
        self,
        matter: Matter,
        schedule: Schedule,
        coils: Coils,
        tolerance: float,
        reuse: bool = True,
        known: Sequence[Known] = (),
        unseen: float = 0.0,
        binding: bool = False,
        replaceable: Callable[[], object] = bool,
    ) -> None:
        self._unseen, self._told, self._replaceable = unseen, 0.0 if binding else budget.TOLD, replaceable
        self.matter, self.schedule, self.tolerance, self.reuse = matter, schedule, tolerance, reuse
        self.exponent = Exponent(matter, schedule)
        self.notes = {"engine": "pathway", "tolerance": f"{tolerance:g}", "estimated_error": "0"}
        self.found: dict[int, Known] = {}
        last = int(schedule.readout_pulse[-1])
        known = [own.until(last + 1) for own in known if own.heard <= last]
        self._receivers, self._known = Receivers(self.exponent, coils), {own.pulses.start: own for own in known}
        spans = (slice(*np.searchsorted(schedule.readout_pulse, [own.heard, own.pulses.stop])) for own in known)
        self._epochs = [(own.pulses, span) for own, span in zip(known, spans, strict=True) if span.start < span.stop]
        if sum(span.stop - span.start for _, span in self._epochs) != len(schedule.readout_pulse):
            self._epochs = epoch.split(self.exponent, tolerance)
        self._current: tuple[int, Still | Moving] | None = None

    def _plan(self, number: int) -> Plan:
        setting, known = self._setting(number), self._known.get(self._epochs[number][0].start)
        return Plan(replace(setting, pilots={}), known) if known and known.fits(setting) else Plan(setting)

    def _keep(self, number: int, plan: Plan) -> None:
        (pulses, span), own = self._epochs[number], plan.setting.epoch
        heard = int(self.schedule.readout_pulse[span.start])
        sizes = [len(entries) for entries in plan.setting.slabs]
        self.found[number] = Known(pulses, heard, own.kinds[own.program.kind], own.program.shift, sizes, plan.graphs)

    def _setting(self, number: int) -> Setting:
        if keeps_moving(self.schedule):
            setting = Setting.of(self.exponent, *self._epochs[number], self.tolerance, moving=True)
            if setting.responses.complete:
                return setting
        return Setting.of(self.exponent, *self._epochs[number], self.tolerance)

    def _solved(self, number: int) -> Still | Moving:
        """An epoch, with the least effort that keeps the tolerance."""
        if self._current is not None and self._current[0] == number:
            return self._current[1]
        self._current = None
        plan = self._plan(number)
        scale = float(np.clip(expected_strength(plan, self._receivers), _WEAKEST_GUESS, plan.coherence))
        efforts = [effort for effort in _EFFORTS if effort == 1 or effort * threads() * _GRAPH_BYTES < memory()]
        for plan.effort in efforts:
            solved, scale, error, tolerance = self._tried(plan, scale)
            if error <= tolerance or not self._worth_more(plan, error, tolerance, efforts[-1] // plan.effort):
                break
        if error > tolerance:
            if error > self._told or self._replaceable():
                raise _refusal(plan, error, tolerance)
            if tolerance >= float(self.notes["estimated_error"]):
                message = f"The signal's error is about {error:.1e}, not {tolerance:g}, because {_cause(plan)}."
                warnings.warn(message, AccuracyWarning, stacklevel=2)
        for name, value in (("tolerance", f"{tolerance:g}"), ("estimated_error", f"{error:.2g}")):
            self.notes[name] = max(self.notes[name], value, key=float)
        if not plan.setting.moving:
            self._keep(number, plan)
        self._current = number, solved
        return solved

    def _worth_more(self, plan: Plan, error: float, tolerance: float, factor: int) -> bool:
        """Whether up to `factor` times the plan's effort may bring its `error` within the `tolerance`."""
        if factor == 1:
            return False
        if plan.errors["pathways"] <= tolerance:
            return True
        if error > self._told and (plan.effort == 1 or error <= tolerance * factor):
            return True
        # A graph may become complete or gain nothing, so one slab is tried before all are.
        return error * plan.kept_by(_EFFORTS[1]) ** math.log(factor, _EFFORTS[1]) <= tolerance

    def _tried(self, plan: Plan, scale: float) -> tuple[Still | Moving, float, float, float]:
        """A solution, the `scale` of the signal for which it was made, its relative error, and the tolerance for that.

        The plan rests on a model of the object's spectrum, so its strongest readouts are tried.
        """
        solved: Still | Moving
        for attempt in range(2):
            aim = self._tolerance_for(plan, scale)
            plan.setting = replace(plan.setting, tolerance=aim / plan.pile_up / plan.effort**_STRICTER)
            if plan.setting.moving:
                solved = Moving(plan, scale, self._receivers)
            else:
                solved = Still(plan.setting, plan.families(scale), self._receivers, self.reuse)
            ratio = min(strength(plan, self._receivers, *solved.trial(plan.energies)) / scale, 1.0)
            # A weaker signal may have a larger relative error, if the noise sets the tolerance.
            tolerance = self._tolerance_for(plan, scale * ratio)
            error = math.hypot(*plan.errors.values()) * plan.pile_up
            if attempt or (ratio * tolerance >= budget.WEAKER * aim and not ratio * tolerance < error <= aim):
                break
            scale *= ratio
        return solved, scale, error / max(ratio, budget.WEAKER * aim / tolerance), tolerance

    def _tolerance_for(self, plan: Plan, scale: float) -> float:
        if not self._unseen:
            return self.tolerance
        readouts = plan.setting.epoch.readouts
        samples = np.ptp(self.schedule.readout_offsets[[readouts.start, readouts.stop]])
        signal = scale * np.sqrt(plan.energies.sum() * self._receivers.power(*plan.loudest()) / samples)
        return float(f"{np.clip(self._unseen / max(signal, 1e-300), self.tolerance, budget.NOISIEST):.2g}")

    @property
    def replays(self) -> bool:
        """Whether readouts can be made again, in any order, with little work."""
        solved = self._solved(0) if len(self._epochs) == 1 else None
        return isinstance(solved, Still) and solved.replays

    def signal(self, readouts: slice) -> np.ndarray:
        """(coil, sample) of consecutive readouts, before the receiver's phase."""
        parts = []
        for number, (_, span) in enumerate(self._epochs):
            if (start := max(span.start, readouts.start)) < (stop := min(span.stop, readouts.stop)):
                parts.append(self._solved(number).signal(slice(start, stop)))
        return parts[0] if len(parts) == 1 else np.hstack(parts)
