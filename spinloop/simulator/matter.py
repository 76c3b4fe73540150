"""The subject as flat arrays, with one entry for each tissue in each voxel."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from spinloop.data.events import GAMMA
from spinloop.phantoms.objects import Change, Map, Phantom, Spins, Tissue
from spinloop.simulator.numerics import columns
from spinloop.simulator.pulses import DIFFUSION, FIELDS, OFF_RESONANCE, R2, Z
from spinloop.simulator.readouts import Readout, diffusion_weight
from spinloop.simulator.schedule import Schedule

_ORDER = ("off_resonance", "r2_prime", "gain")
_FASTEST = 1e7  # Relaxation rates in 1/s are held below this.
_TINY = 1e-15  # In SI units. A smaller value does nothing, and its square is lost in single precision.


@dataclass(frozen=True, eq=False)
class Matter:
    """`spins` has the rows named in `pulses`. `weight` is density times volume, and `voxel` a flat index.

    `changes` are ordered by quantity, the fields first; `losses` holds the maps of the others. If the field is
    `graded` inside the voxels, its gradient is in the last three rows of `spins`.
    """

    spins: np.ndarray
    weight: np.ndarray
    r2_prime: np.ndarray
    losses: np.ndarray
    tissue: np.ndarray
    voxel: np.ndarray
    changes: tuple[Change, ...]
    shape: tuple[int, ...]
    voxel_size: np.ndarray

    def __len__(self) -> int:
        return len(self.weight)

    @classmethod
    def of(cls, subject: Phantom | Spins, field: float) -> "Matter":
        changes = tuple(sorted(subject.changes, key=lambda change: _ORDER.index(change.quantity)))
        fields = sum(change.quantity == "off_resonance" for change in changes)
        size = np.array(subject.voxel_size) if isinstance(subject, Phantom) else np.zeros(3)
        parts: tuple[Tissue | Spins, ...] = subject.tissues if isinstance(subject, Phantom) else (subject,)
        # Layer by layer along z, so that the entries of a transverse slab lie together in memory.
        numbers = np.moveaxis(np.arange(np.prod(subject.shape)).reshape(subject.shape), -1, 0)
        voxels = [numbers[np.moveaxis(np.broadcast_to(part.pd, subject.shape), -1, 0) != 0] for part in parts]
        tissue = np.repeat(np.arange(len(parts), dtype=np.int16), [len(voxel) for voxel in voxels])
        gradient = getattr(subject, "field_gradient", None)
        gradients = [] if gradient is None or not np.any(gradient) else np.moveaxis(gradient, -1, 0)
        table = np.empty((FIELDS + fields + len(gradients) + 1, len(tissue)))
        losses = np.empty((len(changes) - fields, len(tissue)), np.float32)
        weight = np.empty(len(tissue), np.complex64)
        start = 0
        for part, voxel in zip(parts, voxels, strict=True):
            index, own = np.unravel_index(voxel, subject.shape), slice(start, start + len(voxel))
            start = own.stop

            def pick(values: Map, index: tuple[np.ndarray, ...] = index) -> np.ndarray:
                return np.broadcast_to(values, subject.shape)[index] if np.ndim(values) else np.asarray(values)

            if isinstance(subject, Phantom):
                position = [axis[i] for axis, i in zip(subject.axes, index, strict=True)]
            else:
                position = list(subject.position[voxel].T)
            b1, name = pick(subject.b1), getattr(part, "name", "")
            shift = getattr(part, "chemical_shift_ppm", 0.0) * 1e-6 * GAMMA * field
            times = part.t1, part.t2, getattr(part, "t2_prime", np.inf)
            r1, r2, r2_prime = (np.minimum(1 / pick(time).astype(float), _FASTEST) for time in times)
            for row, change in zip([*table[FIELDS : FIELDS + fields], *losses], changes, strict=True):
                scale = change.tissues.get(name, 1.0)
                row[own] = scale and pick(change.map) * scale
            offset = pick(subject.off_resonance).astype(float) + shift
            slopes = [pick(own) * getattr(part, "graded", True) for own in gradients]
            rows = [*position, offset, np.abs(b1), r1, r2, pick(part.diffusion), *slopes, r2_prime]
            for row, values in zip([*table[:FIELDS], *table[FIELDS + fields :]], rows, strict=True):
                row[own] = values
            # The phase of B1 is common to all pulses, so it only turns the signal.
            weight[own] = pick(part.pd) * np.exp(-1j * np.angle(b1)) * (np.prod(size) * 1e9 if size.any() else 1)
        for row in table:
            row[np.abs(row) < _TINY] = 0
        return cls(table[:-1], weight, table[-1], losses, tissue, np.concatenate(voxels), changes, subject.shape, size)

    @property
    def fields(self) -> int:
        return len(self.changes) - len(self.losses)

    @property
    def gradient_rows(self) -> slice:
        return slice(FIELDS + self.fields, len(self.spins))

    @property
    def graded(self) -> bool:
        return len(self.spins) > FIELDS + self.fields

    @cached_property
    def broad(self) -> bool:
        """Whether the line has a width anywhere, at any time."""
        return bool(self.r2_prime.any()) or any(change.quantity == "r2_prime" for change in self.changes)

    @cached_property
    def tissues(self) -> dict[int, slice]:
        """The entries of each tissue that has any."""
        ends = np.searchsorted(self.tissue, np.arange(self.tissue[-1] + 2)).tolist()
        return {number: slice(low, high) for number, (low, high) in enumerate(pairwise(ends)) if low < high}

    def maps(self, entries: np.ndarray) -> np.ndarray:
        """(change, entry)."""
        fields = columns(self.spins[FIELDS : FIELDS + self.fields], entries)
        return np.vstack([fields, columns(self.losses, entries)], dtype=np.float32)

    @property
    def phases(self) -> int:
        """How many of the features turn the signal; the others damp it."""
        return 5 + self.fields

    @cached_property
    def reach(self) -> np.ndarray:
        """The largest distance from the isocentre along each axis."""
        return np.abs(self.spins[: Z + 1]).max(axis=1, initial=0) + self.voxel_size / 2


class Exponent:
    """The signal of a point in a readout as exp(-Σ feature(point) · course(sample)).

    The features that turn it (in cycles) are x, y, z, off-resonance, the odd/even error and each changing
    field. Those that damp it are R2, R2′, diffusion, and each change of R2′ and of gain.
    """

    def __init__(self, matter: Matter, schedule: Schedule) -> None:
        self.matter, self.schedule, self.phases = matter, schedule, matter.phases
        means = [schedule.course_means(change.course) for change in matter.changes]
        self.interval_levels = np.array([m[0] for m in means]).reshape(len(means), len(schedule.centre)).T
        self.readout_levels = np.array([m[1] for m in means]).reshape(len(means), len(schedule.readout_kind)).T
        self.change_rows = np.array([5 + i if i < matter.fields else 8 + i for i in range(len(matter.changes))], int)
        self.size = 8 + len(matter.changes)

    def features(
        self, entries: np.ndarray, spins: np.ndarray | None = None, mix: np.ndarray | None = None
    ) -> np.ndarray:
        """(feature, point) of `entries`, whose columns of the spin table may be given. `mix` is that of `merged`."""
        matter = self.matter
        spins = columns(matter.spins[: FIELDS + matter.fields], entries) if spins is None else spins
        odd_even = self.schedule.imperfections.odd_even(spins[: Z + 1]) / (-2 * np.pi)
        turning = [spins[: OFF_RESONANCE + 1], odd_even, spins[FIELDS : FIELDS + matter.fields]]
        losses = columns(matter.losses, entries)
        damping = spins[R2], matter.r2_prime[entries], spins[DIFFUSION], losses if mix is None else mix @ losses
        return np.vstack([*turning, *damping])

    def courses(self, readouts: list[Readout], k: np.ndarray, tau: float, levels: np.ndarray) -> np.ndarray:
        """(pathway, sample, feature) in readouts of equal timing.

        At the centre of the pulse before its readout, each pathway has its row of `k` and has dephased for
        `tau` s. `levels` (pathway, change) holds the value of each time course.
        """
        first, phases = readouts[0], self.phases
        out = np.zeros((len(readouts), len(first.t), self.size))
        out[..., :3] = np.array([readout.k for readout in readouts]) + k[:, None]
        out[..., 3] = tau + first.t
        out[..., 4] = [readout.polarity for readout in readouts]
        out[..., phases] = first.since_pulse
        out[..., phases + 1] = np.abs(tau + first.t)
        if first.spread is not None:
            spread = np.array([readout.spread for readout in readouts])
            out[..., phases + 2] = diffusion_weight(k[:, None], first.t, spread)
        along = {"off_resonance": first.t, "r2_prime": np.abs(tau + first.t), "gain": -np.ones(len(first.t))}
        for row, change, level in zip(self.change_rows, self.matter.changes, levels.T, strict=True):
            out[..., row] = level[:, None] * along[change.quantity]
        return out


def merged(courses: np.ndarray, phases: int) -> tuple[np.ndarray, np.ndarray]:
    """The `courses` (sample, feature) of one shot in as few changing losses as they need, and the mix of those."""
    first = phases + 3
    own = courses[:, first:]
    sizes, rows = np.linalg.eigh(own.T @ own)
    rows = rows[:, sizes > 1e-13 * sizes.max(initial=0)]
    return np.hstack([courses[:, :first], own @ rows]), rows.T.astype(np.float32)
