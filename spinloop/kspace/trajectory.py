"""What a sequence means to do: the role of each pulse, and the k-space path of the intended echo.

The simulator does not use this path. It is for reconstruction, which has nothing else.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spinloop.data.timeline import Timeline

_REFOCUSING_FROM_DEG = 100.0


def pulse_roles(timeline: Timeline) -> np.ndarray:
    """For each pulse 'e' (excitation), 'r' (refocusing) or 'o' (other).

    Where the file does not say, a long pulse off resonance with no gradient saturates, and a flip over 100°
    and over the definition `FlipAngle` refocuses.
    """
    use = timeline.per_pulse("use").astype("U1")
    selective = np.abs(timeline.gradients(timeline.pulse_centres)).max(axis=1, initial=0) > 1
    long = timeline.per_pulse("end") - timeline.per_pulse("delay") > 2e-3
    shifted = (np.abs(timeline.per_pulse("frequency")) > 50) | (np.abs(timeline.per_pulse("frequency_ppm")) > 1)
    stated = timeline.numbers("FlipAngle")
    refocusing = max(_REFOCUSING_FROM_DEG, 0 if stated is None else 1.05 * stated[0])
    guess = np.where(timeline.per_pulse("flip_deg") > refocusing, "r", "e")
    guess[long & shifted & ~selective] = "o"
    return np.where(use == "u", guess, np.where(np.isin(use, ("e", "r")), use, "o"))


def is_calibration(timeline: Timeline) -> np.ndarray:
    """For each ADC, whether its labels set it apart from the functional frames."""
    reference = (timeline.label("REF") != 0) & (timeline.label("IMA") == 0)
    return reference | (timeline.label("NOISE") != 0)


def task_start(timeline: Timeline) -> float:
    """The time of the excitation before the first functional ADC. The subject's clock counts from it."""
    functional = timeline.adc_starts[~is_calibration(timeline)]
    excitations = timeline.pulse_centres[pulse_roles(timeline) == "e"]
    if not len(functional) or not len(excitations):
        return 0.0
    first = max(functional[0], excitations[0])
    return float(excitations[np.searchsorted(excitations, first, "right") - 1])


@dataclass(frozen=True, eq=False)
class Trajectory:
    """k is zero at the centre of an excitation, and changes sign at the centre of a refocusing pulse.

    The definition `EchoShift N` says that each readout holds the echo of the Nth excitation before its own.
    """

    timeline: Timeline

    @cached_property
    def roles(self) -> np.ndarray:
        return pulse_roles(self.timeline)

    @cached_property
    def echo_shift(self) -> int:
        shift = self.timeline.numbers("EchoShift")
        return 0 if shift is None else max(int(shift[0]), 0)

    @cached_property
    def pulse(self) -> np.ndarray:
        """The last pulse before each ADC, or -1."""
        middle = self.timeline.adc_starts + self.timeline.adc_dwells / 2
        return np.searchsorted(self.timeline.pulse_centres, middle) - 1

    @cached_property
    def excitation(self) -> np.ndarray:
        """The pulse whose echo each ADC reads, or -1."""
        excitations = np.flatnonzero(self.roles == "e")
        index = np.searchsorted(excitations, self.pulse, "right") - 1 - self.echo_shift
        return np.append(excitations, -1)[np.maximum(index, -1)]

    @cached_property
    def origins(self) -> np.ndarray:
        """For each ADC the gradient moment at which k is zero, and the time at which B0 has no effect."""
        times = self.timeline.pulse_centres
        at_pulse = np.column_stack([self.timeline.moment(times), times])
        if self.echo_shift:
            return np.vstack([at_pulse, np.zeros(4)])[self.excitation]
        origins = np.zeros((len(times) + 1, 4))
        for i, role in enumerate(self.roles):
            earlier = origins[i - 1]
            origins[i] = at_pulse[i] if role == "e" else 2 * at_pulse[i] - earlier if role == "r" else earlier
        return origins[self.pulse]

    def at(self, adcs: np.ndarray, times: np.ndarray) -> np.ndarray:
        """k (…, 3) in 1/m at `times`, each of which lies in the ADC of the same place in `adcs`."""
        return self.timeline.moment(times) - self.origins[adcs, :3]

    def k(self, adcs: np.ndarray | slice = slice(None), delay: float = 0.0) -> np.ndarray:
        """k (sample, 3) in 1/m of the chosen ADCs, if the gradients come `delay` s late."""
        return self.at(self.timeline.sample_places(adcs)[0], self.timeline.sample_times(adcs) - delay)
