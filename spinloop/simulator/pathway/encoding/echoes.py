"""The echoes in the readouts of a 3D scan under a gradient of the field, added up before they are encoded.

Each alone needs up to a hundred terms, but all vary slowly in the same ways, so their sum needs few more.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numba import njit

from spinloop.kernels import FAST
from spinloop.simulator.numerics import columns, fingerprints, groups, phasors, scattered
from spinloop.simulator.pathway import budget
from spinloop.simulator.pathway.encoding.encoder import sides
from spinloop.simulator.pathway.encoding.graded_trains import GradedTrains
from spinloop.simulator.pathway.encoding.layers import AtPoints
from spinloop.simulator.pathway.encoding.points import Job, Points
from spinloop.simulator.pathway.encoding.signals import FamilySignal
from spinloop.simulator.pathway.encoding.stacks import FEWEST_STACKED, partition_count, partitions, stacked
from spinloop.simulator.pathway.magnetisation.classes import Classes
from spinloop.simulator.pathway.magnetisation.families import Family
from spinloop.simulator.readouts import Readout, picked

_IMAGE_BYTES = 2**29  # Of the echoes that are added up at a time.
_TRIED_POINTS, _TRIED_SAMPLES = 2048, 16  # On which the echoes are compared.

_Adder = Callable[[np.ndarray, np.ndarray, np.ndarray], None]
"""As `AtPoints`, but it adds the values to its last argument."""


@dataclass(frozen=True, eq=False)
class Echo:
    """One pathway of a `signal`: its `terms`, each in another readout."""

    signal: GradedTrains
    terms: np.ndarray

    @property
    def readouts(self) -> np.ndarray:
        return self.signal.family.readout[self.terms]

    @property
    def sides(self) -> list[tuple[slice, int]]:
        return list(sides(self.signal.setting, self.signal.timing.t, self.signal.family.tau))


def stacks_of(terms: dict[FamilySignal, np.ndarray]) -> Iterator[list[Echo]]:
    """Among these `terms` of each signal: the echoes in readouts that may be a stack, the strongest first."""
    found: dict[tuple, list[Echo]] = defaultdict(list)
    graded = [signal for signal, own in terms.items() if isinstance(signal, GradedTrains) and len(own)]
    labels = graded[0].setting.readout_labels() if graded else np.zeros(0)
    for signal in graded:
        volume = partition_count(signal.timing.k, signal.timing.lines) > 1
        for own in groups(fingerprints(signal.family.k[terms[signal]], 1e-5)):
            echo = Echo(signal, terms[signal][own])
            if volume or len(np.unique(signal.kind[echo.terms])) >= FEWEST_STACKED:
                found[labels[echo.readouts[0]], volume, echo.sides[0][0].stop].append(echo)
    for (_, volume, _), echoes in found.items():
        echoes.sort(key=lambda echo: -np.linalg.norm(echo.signal.sizes(echo.terms)))
        readouts = np.unique(np.concatenate([echo.readouts for echo in echoes]))
        for own in readouts[:, None] if volume else echoes[0].signal.in_memory(readouts):
            cut = (Echo(echo.signal, echo.terms[np.isin(echo.readouts, own)]) for echo in echoes)
            within = [echo for echo in cut if len(echo.terms)]
            for some in groups(np.cumsum([echo.signal.image_bytes for echo in within]) // _IMAGE_BYTES):
                yield [within[number] for number in some]


def added_up(echoes: list[Echo], points_of: Callable[[Family], Points]) -> tuple[np.ndarray, np.ndarray] | None:
    """The readouts of `echoes` and their signal (readout, coil, sample); None if they are no stack after all."""
    readouts = np.unique(np.concatenate([echo.readouts for echo in echoes]))
    pieces = {piece[0]: piece for echo in echoes for piece in echo.signal.family.pieces}
    points, found = points_of(replace(echoes[0].signal.family, pieces=list(pieces.values()))), []
    for side in range(len(echoes[0].sides)):
        if (signal := _Sum(echoes, side, readouts, points, list(pieces)).signal()) is None:
            return None
        found.append(signal)
    return readouts, np.concatenate(found, axis=2)


class _Addend:
    """An `echo` on one `side` of its peak, in each of the `readouts`, among the `points` of these `slabs`."""

    def __init__(self, echo: Echo, side: int, readouts: np.ndarray, points: Points, slabs: Sequence[Classes]) -> None:
        signal, rows = echo.signal, np.searchsorted(readouts, echo.readouts)
        self._signal, self._points, self.k = signal, points, signal.family.k[echo.terms[:1]]
        self._images = signal.images(echo.sides[side][1])
        starts = dict(zip(slabs, np.cumsum([0] + [len(slab.entries) for slab in slabs]), strict=False))
        own = np.concatenate([starts[slab] + np.arange(len(slab.entries)) for slab, _ in signal.family.pieces])
        self._place = np.full(len(points), -1, np.int32)
        self._place[own] = np.arange(len(own))

        def each(values: np.ndarray) -> np.ndarray:
            out = np.zeros((len(readouts), *values.shape[1:]), values.dtype)
            out[rows] = values
            return out

        self._mix, self._levels = each(signal.coefficients[echo.terms]), each(signal.levels[echo.terms])
        self.sizes = each(signal.sizes(echo.terms))
        self.allowed = signal.error * float(np.linalg.norm(self.sizes))

    def at(self, rows: np.ndarray, timing: Readout, middles: Readout, common: np.ndarray) -> _Adder:
        """For samples of these `rows` with this `timing`, without the exponential of their `common` courses.

        `middles` has the middle sample of each one's readout, up to which the images hold the diffusion.
        """
        points, exponent, tau = self._points, self._signal.setting.exponent, self._signal.family.tau
        courses = exponent.courses([timing], self.k, tau, self._levels[rows][None])[0]
        courses[:, points.phases + 2] -= middles.b_values(self.k)[0]
        rest = courses - common
        scales = points.at_origin(rest[None])[0]

        def add(some: np.ndarray, features: np.ndarray, out: np.ndarray) -> None:
            assert points.gradient is not None
            if len(own := np.flatnonzero(self._place[some] >= 0)):
                images, gradient = columns(self._images, self._place[some[own]]), columns(points.gradient, some[own])
                waves = phasors(features if len(own) == len(some) else columns(features, own), rest, points.phases)
                values = self._signal.in_voxels(self._mix, rows, images, gradient, courses)
                _add_product(out, own, scales, waves, values)

        return add


class _Sum:
    """With the arguments of `_Addend`, for `echoes` of which the first is the strongest."""

    def __init__(
        self, echoes: list[Echo], side: int, readouts: np.ndarray, points: Points, slabs: Sequence[Classes]
    ) -> None:
        self._points, self._addends = points, [_Addend(echo, side, readouts, points, slabs) for echo in echoes]
        main, self._samples = echoes[0].signal, echoes[0].sides[side][0]
        self._timings = [main.schedule.readouts[kind] for kind in main.schedule.readout_kind[readouts]]
        exponent, nothing = main.setting.exponent, np.zeros((0, 0), np.complex64)
        k = self._addends[0].k.repeat(len(readouts), axis=0)
        courses = exponent.courses(self._timings, k, main.family.tau, exponent.readout_levels[readouts])
        courses[..., points.phases + 1 :] = 0  # Only R2 damps all echoes alike.
        self._job = Job(nothing, courses, np.arange(len(readouts)), nothing, main.timing.lines).cut(self._samples)

    def _at(self, rows: np.ndarray, samples: np.ndarray, addends: list[_Addend]) -> AtPoints:
        """The sum of `addends`, as a `Magnetisation` of the job."""
        timing = picked(self._timings, rows, self._samples.start + samples)
        middles = picked(self._timings, rows, np.full(len(rows), len(self._timings[0].t) // 2))
        each = [addend.at(rows, timing, middles, self._job.courses[rows, samples]) for addend in addends]

        def total(some: np.ndarray, features: np.ndarray) -> np.ndarray:
            out = np.zeros((len(rows), len(some)), np.complex64)
            for add in each:
                add(some, features, out)
            return out

        return total

    def _errors(self) -> np.ndarray:
        """Of each readout, relative to its magnetisation. Most of that may be dephased, and give little signal."""
        at = (scattered(_TRIED_SAMPLES, size) for size in self._job.courses.shape[:2])
        rows, samples, some = *at, scattered(_TRIED_POINTS, len(self._points))
        features = columns(self._points.features, some)
        main, whole = (
            np.linalg.norm(self._at(rows, samples, own)(some, features)) for own in (self._addends[:1], self._addends)
        )
        allowed = np.linalg.norm([addend.allowed for addend in self._addends]) * min(main / (whole + 1e-30), 1)
        sizes = np.linalg.norm([addend.sizes for addend in self._addends], axis=0)
        return np.minimum(allowed * budget.shares(sizes**2) / sizes, budget.COARSEST)

    def signal(self) -> np.ndarray | None:
        """(readout, coil, sample)."""
        points, job, (count, length, _) = self._points, self._job, self._job.courses.shape
        stack = (count == 1 and partitions(points, job)) or job

        def magnetisation(rows: np.ndarray, samples: np.ndarray) -> AtPoints:
            rows, samples = np.divmod(rows * stack.lines[-1] + samples, length)
            return self._at(rows, samples, self._addends)

        if (signal := stacked(points, stack, np.resize(self._errors(), len(stack.path)), magnetisation)) is None:
            return None
        signal = signal if stack is job else np.hstack(list(signal))[None]
        return np.multiply(signal, points.at_origin(job.courses)[:, None], out=signal)


@njit(**FAST)
def _add_product(out: np.ndarray, places: np.ndarray, scales: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
    """Add `a` times `b`, times a scale for each row, to the columns `places` of `out`."""
    for row, scale in enumerate(scales):
        target, first, second = out[row], a[row], b[row]
        for i in range(len(places)):
            target[np.uint64(places[i])] += scale * first[i] * second[i]
