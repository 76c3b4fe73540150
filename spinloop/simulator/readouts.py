"""The samples of one readout, as the spins feel them."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from spinloop.simulator.numerics import groups


@dataclass(frozen=True, eq=False)
class Readout:
    """ADCs that follow each other closely. `t` and `k` (sample, 3) count from the centre of the last pulse.

    `since_pulse` is the time from the end of that pulse, `polarity` the sign of the readout gradient, and
    `lines` the samples at which an ADC or a polarity begins, followed by their total. `spread` (sample, 4) holds
    ∫ k dt and ∫ |k|² dt, where there is diffusion. `concomitant` (sample, term) holds the phases of the
    concomitant field's terms in cycles/m², if it is simulated.
    """

    t: np.ndarray
    k: np.ndarray
    since_pulse: np.ndarray
    polarity: np.ndarray
    lines: np.ndarray
    spread: np.ndarray | None
    concomitant: np.ndarray | None = None

    def turned(self, rotation: np.ndarray) -> "Readout":
        """In the frame of a subject with this `rotation`."""
        if np.array_equal(rotation, np.eye(3)):
            return self
        spread = None if self.spread is None else np.column_stack([self.spread[:, :3] @ rotation, self.spread[:, 3]])
        return replace(self, k=self.k @ rotation, spread=spread)

    def b_values(self, k: np.ndarray) -> np.ndarray:
        """(pathway, sample) from the pulse on, at which each pathway has its row of `k`; 0 without diffusion."""
        return np.zeros((len(k), 1)) if self.spread is None else diffusion_weight(k[:, None], self.t, self.spread)


def picked(readouts: Sequence[Readout], numbers: np.ndarray, samples: np.ndarray) -> Readout:
    """One line that has these `samples`, each from the one of `readouts` with its entry of `numbers`."""
    each = groups(numbers)
    back = np.argsort(np.concatenate(each))

    def pick(name: str) -> Any:
        if getattr(readouts[0], name) is None:
            return None
        return np.concatenate([getattr(readouts[numbers[own[0]]], name)[samples[own]] for own in each])[back]

    values = {field.name: pick(field.name) for field in fields(Readout) if field.name != "lines"}
    return Readout(**values, lines=np.array([0, len(samples)]))


def diffusion_weight(k: np.ndarray, duration: np.ndarray | float, spread: np.ndarray) -> np.ndarray:
    """The b-value 4π² ∫ |k + Δk(t)|² dt in s/m², where `spread` holds ∫ Δk dt and ∫ |Δk|² dt."""
    return 4 * np.pi**2 * (np.sum(k * (k * np.asarray(duration)[..., None] + 2 * spread[..., :3]), -1) + spread[..., 3])
