"""The subject as flat arrays, with one entry for each tissue in each voxel."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from spinloop.data.events import GAMMA
from spinloop.data.magnet import Magnet
from spinloop.data.polynomials import Polynomial, evaluate
from spinloop.errors import InputError
from spinloop.formats.field_maps import field_of
from spinloop.phantoms.objects import Change, Map, Phantom, Spins, Tissue
from spinloop.simulator.numerics import columns
from spinloop.simulator.pulses import DIFFUSION, FIELDS, OFF_RESONANCE, R2, Z
from spinloop.simulator.readouts import Readout, diffusion_weight
from spinloop.simulator.schedule import Schedule

_ORDER = ("off_resonance", "r2_prime", "gain")
_FIRST_FIELD = 5  # Among the features, after x, y, z, off-resonance and the odd/even error.
_STEADY_LOSSES = 3  # R2, R2′ and diffusion.
_FASTEST = 1e7  # Relaxation rates in 1/s are held below this.
_MOST_UNMAPPED = 0.25  # The share of a subject, such as its neck, that may lie beyond the map of a magnet.
_TINY = 1e-15  # In SI units. A smaller value does nothing, and its square is lost in single precision.


@dataclass(frozen=True, eq=False)
class Matter:
    """`spins` has the rows named in `pulses`. `weight` is density times volume, and `voxel` a flat index.

    `changes` are ordered by quantity, the fields first; `losses` holds the maps of the others. If the field is
    `graded` inside the voxels, its gradient is in the last three rows of `spins`.

    The first changes are the maps of the `concomitant` field's terms, whose courses follow the gradients. Positions
    are where the gradients see the entries, which is their `displacement` (3, entry) from where they are, if any.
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
    concomitant: tuple[Polynomial, ...] = ()
    displacement: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.weight)

    @classmethod
    def of(cls, subject: Phantom | Spins, field: float, magnet: Magnet | None = None) -> "Matter":
        """By default the magnet is ideal, and has no concomitant fields."""
        magnet = magnet or Magnet(concomitant=False)
        subject, terms = _in_field_of(magnet, subject), magnet.concomitant_terms(field)
        maps = [Change("off_resonance", evaluate(term, subject.positions()), np.zeros_like) for term, _ in terms]
        changes = (*maps, *sorted(subject.changes, key=lambda change: _ORDER.index(change.quantity)))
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
        displacement = magnet.displacement(table[: Z + 1].T).T if magnet.nonlinearity else None
        table[: Z + 1] += 0 if displacement is None else displacement
        arrays = table[:-1], weight, table[-1], losses, tissue, np.concatenate(voxels)
        return cls(*arrays, changes, subject.shape, size, tuple(term for _, term in terms), displacement)

    def places(self, entries: np.ndarray) -> np.ndarray:
        """(entry, 3) in m: where the `entries` really are, which is where the coils see them."""
        seen = columns(self.spins[: Z + 1], entries)
        return (seen if self.displacement is None else seen - self.displacement[:, entries]).T

    @cached_property
    def off_grid(self) -> np.ndarray:
        """(axis, entry) in m, from the nearest point of the phantom's grid. Without a displacement it has no rows."""
        if self.displacement is None or not self.voxel_size.any():
            return np.zeros((0, len(self)))
        size = self.voxel_size[:, None]
        return self.displacement - np.rint(self.displacement / size) * size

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
        return _FIRST_FIELD + self.fields + len(self.off_grid)

    @cached_property
    def reach(self) -> np.ndarray:
        """The largest distance from the isocentre along each axis."""
        return np.abs(self.spins[: Z + 1]).max(axis=1, initial=0) + self.voxel_size / 2


def _in_field_of(magnet: Magnet, subject: Phantom | Spins) -> Phantom | Spins:
    """`subject` with the magnet's own field added to its off-resonance, and to its field gradient if it has one."""
    if subject.motion and (magnet.inhomogeneous or magnet.nonlinearity):
        raise InputError(
            "A subject that moves through a magnet's own field, or through non-linear gradients, cannot be simulated. "
            "Leave out the motion, or those."
        )
    if not magnet.inhomogeneous:
        return subject
    own, positions = field_of(magnet), subject.positions()
    parts = subject.tissues if isinstance(subject, Phantom) else (subject,)
    filled = np.any([np.broadcast_to(part.pd, subject.shape) != 0 for part in parts], axis=0)
    inside = positions[filled]
    if (unknown := 1 - own.known(inside).mean() if len(inside) else 0) > _MOST_UNMAPPED:
        raise InputError(
            f"The field map {own.name} misses {unknown:.0%} of the subject. Check its units, or extend it."
        )
    hertz = np.zeros(subject.shape)
    hertz[filled] = own.hertz(inside)
    subject = replace(subject, off_resonance=subject.off_resonance + hertz)
    if not isinstance(subject, Phantom) or subject.field_gradient is None:
        return subject
    gradient = np.array(subject.field_gradient, np.float32)
    for axis, step in enumerate(np.diag(subject.voxel_size) / 2):
        gradient[filled, axis] += (own.hertz(inside + step) - own.hertz(inside - step)) / (2 * step[axis])
    return replace(subject, field_gradient=gradient)


class Exponent:
    """The signal of a point in a readout as exp(-Σ feature(point) · course(sample)).

    The features that turn it (in cycles) are x, y, z, off-resonance, the odd/even error, each changing field, and any
    distance from the grid. Those that damp it are R2, R2′, diffusion, and each change of R2′ and of gain.
    """

    def __init__(self, matter: Matter, schedule: Schedule) -> None:
        self.matter, self.schedule, self.phases = matter, schedule, matter.phases
        means = [schedule.course_means(change.course) for change in matter.changes]
        self.interval_levels = np.array([m[0] for m in means]).reshape(len(means), len(schedule.centre)).T
        self.readout_levels = np.array([m[1] for m in means]).reshape(len(means), len(schedule.readout_kind)).T
        self.interval_levels[:, : len(matter.concomitant)] = schedule.concomitant_means
        self._off_grid = slice(_FIRST_FIELD + matter.fields, self.phases)
        losses = self.phases + _STEADY_LOSSES + np.arange(len(matter.losses))
        self.change_rows = np.append(_FIRST_FIELD + np.arange(matter.fields), losses)
        self.size = self.phases + _STEADY_LOSSES + len(losses)

    def features(
        self, entries: np.ndarray, spins: np.ndarray | None = None, mix: np.ndarray | None = None
    ) -> np.ndarray:
        """(feature, point) of `entries`, whose columns of the spin table may be given. `mix` is that of `merged`."""
        matter = self.matter
        spins = columns(matter.spins[: FIELDS + matter.fields], entries) if spins is None else spins
        odd_even = self.schedule.imperfections.odd_even(spins[: Z + 1]) / (-2 * np.pi)
        off_grid = matter.off_grid[:, entries]
        on_grid = spins[: Z + 1] - off_grid if len(off_grid) else spins[: Z + 1]
        turning = [on_grid, spins[OFF_RESONANCE], odd_even, spins[FIELDS : FIELDS + matter.fields], off_grid]
        losses = columns(matter.losses, entries)
        damping = spins[R2], matter.r2_prime[entries], spins[DIFFUSION], losses if mix is None else mix @ losses
        return np.vstack([*turning, *damping])

    def per_level(self, t: np.ndarray, tau: float) -> np.ndarray:
        """(sample, change): each change's course at a level of 1, for a pathway that has dephased for `tau` s."""
        quantity = [_ORDER.index(change.quantity) for change in self.matter.changes]
        irreversible = [change.vascular.irreversible for change in self.matter.changes]
        along = {"off_resonance": t, "r2_prime": np.abs(tau + t), "gain": -np.ones(len(t))}
        # A spin echo refocuses the time for which a pathway has dephased, but not the time of its decay.
        decayed = abs(tau) + t - along["r2_prime"]
        mix = np.vstack([np.eye(len(_ORDER))[:, quantity], irreversible])
        return np.column_stack([*(along[name] for name in _ORDER), decayed]) @ mix

    def courses(self, readouts: list[Readout], k: np.ndarray, tau: float, levels: np.ndarray) -> np.ndarray:
        """(pathway, sample, feature) in readouts of equal timing.

        At the centre of the pulse before its readout, each pathway has its row of `k` and has dephased for
        `tau` s. `levels` (pathway, change) holds the value of each time course, or (pathway, sample, change).
        """
        first, phases = readouts[0], self.phases
        out = np.zeros((len(readouts), len(first.t), self.size))
        out[..., :3] = np.array([readout.k for readout in readouts]) + k[:, None]
        out[..., self._off_grid] = out[..., : len(self.matter.off_grid)]
        out[..., 3] = tau + first.t
        out[..., 4] = [readout.polarity for readout in readouts]
        out[..., phases] = first.since_pulse
        out[..., phases + 1] = np.abs(tau + first.t)
        if first.spread is not None:
            spread = np.array([readout.spread for readout in readouts])
            out[..., phases + 2] = diffusion_weight(k[:, None], first.t, spread)
        changes = (levels if levels.ndim == 3 else levels[:, None]) * self.per_level(first.t, tau)
        out[..., _FIRST_FIELD : self._off_grid.start] = changes[..., : self.matter.fields]
        out[..., phases + _STEADY_LOSSES :] = changes[..., self.matter.fields :]
        if first.concomitant is not None:
            out[..., self.change_rows[: len(self.matter.concomitant)]] = [readout.concomitant for readout in readouts]
        return out


def merged(courses: np.ndarray, phases: int) -> tuple[np.ndarray, np.ndarray]:
    """The `courses` (sample, feature) of one shot in as few changing losses as they need, and the mix of those."""
    first = phases + _STEADY_LOSSES
    own = courses[:, first:]
    sizes, rows = np.linalg.eigh(own.T @ own)
    rows = rows[:, sizes > 1e-13 * sizes.max(initial=0)]
    return np.hstack([courses[:, :first], own @ rows]), rows.T.astype(np.float32)
