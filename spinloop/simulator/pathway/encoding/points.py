"""The points that are encoded, and the rows that are asked of them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numba import njit

from spinloop.kernels import FAST
from spinloop.parallel import spans
from spinloop.simulator.matter import merged
from spinloop.simulator.numerics import distinct, fingerprints, groups, phasors, scattered, skeleton

_RANDOM_POINTS, _SPREAD_POINTS, _SPREAD_FEATURES = 256, 48, 12
_MOST_SAMPLES = 1024
_MOST_PRODUCTS = 8192  # Samples over which courses are multiplied.
_STRATA = 24
_FEW_SHAPES = 256
_SAME = 2e-6  # Cycles across the points.
_FEW_LOSSES = 8  # That change. To merge so few takes as long as it saves.


def typical_of(features: list[np.ndarray], count: int) -> np.ndarray:
    """Of `count` points: an even sample, and some spread over the range of each of `features`."""
    if count <= 1.5 * _RANDOM_POINTS:
        return np.arange(count)
    chosen = [np.random.default_rng(0).integers(count, size=_RANDOM_POINTS), *map(_spread, features)]
    return np.unique(np.concatenate(chosen))


@njit(**FAST)
def _spread(values: np.ndarray) -> np.ndarray:
    low, high = values[0], values[0]
    for value in values:
        low, high = min(low, value), max(high, value)
    spaced, scale = np.zeros(_SPREAD_POINTS + 2, np.int64), _SPREAD_POINTS / max(high - low, 1e-300)
    for point, value in enumerate(values):
        spaced[int((value - low) * scale + 1) if value > low else 0] = point
    return spaced


@njit(**FAST)
def _leaders(values: np.ndarray, distance: float) -> np.ndarray:
    """For each row of `values` the first that is within `distance` of it throughout, and has no such row before it."""
    leaders = np.zeros(len(values), np.int64)
    for row in range(len(values)):
        for other in range(row + 1):
            apart = other < row and leaders[other] != other
            for i in range(0 if apart else values.shape[1]):
                apart |= abs(values[row, i] - values[other, i]) > distance
            if not apart:
                leaders[row] = other
                break
    return leaders


def same_within(error: float) -> float:
    """The cycles across the points by which two courses may differ, and count as one beside this relative `error`."""
    return float(np.clip(error / 20, _SAME, 1e-4))


def stratified(vectors: np.ndarray, power: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """About `count` points: half evenly from each range of the size of `vectors` (axis, point), and half by `power`.

    Also returns factors that give each the `power` of those that it stands for.
    """
    size = np.sqrt(np.einsum("ai,ai->i", vectors, vectors))
    strata = groups((size * (_STRATA / (size.max() or 1))).astype(np.uint8))
    totals = [np.cumsum(power[own], dtype=float) for own in strata]
    shares = np.array([total[-1] for total in totals]) / (sum(total[-1] for total in totals) + 1e-300)
    counts = np.ceil(count * (shares + 1 / len(strata)) / 2).astype(int)
    places = ((np.arange(each) + 0.5) / each * total[-1] for each, total in zip(counts, totals, strict=True))
    some = np.concatenate(
        [own[np.searchsorted(total, at)] for own, total, at in zip(strata, totals, places, strict=True)]
    )
    shares = np.repeat(shares / counts, counts)
    return some, np.sqrt(shares / np.maximum(power[some], 1e-30)).astype(np.float32)


def interpolation(
    waves: Callable[[np.ndarray], np.ndarray], courses: np.ndarray, error: float
) -> tuple[np.ndarray, np.ndarray]:
    """Some rows of `courses`, and weights (chosen, sample) that give `waves` (point, sample) at all from theirs.

    The `error` is relative to each point's own size.
    """
    stride = max(len(courses) // _MOST_SAMPLES, 1)
    values = waves(courses[::stride])
    scale = 1 / np.maximum(np.abs(values).max(axis=1, keepdims=True), 1e-30)
    chosen, weights = skeleton(values * scale, max(error, 5e-7) * np.sqrt(values.size))
    if not len(chosen):
        return np.zeros(1, int), np.zeros((1, len(courses)), np.complex64)
    if stride > 1:
        inverse = np.linalg.pinv((values * scale)[:, chosen].astype(complex), 1e-9) * scale.T
        weights = np.hstack([inverse @ waves(courses[part]) for part in spans(len(courses), 4 * _MOST_SAMPLES)])
    return chosen * stride, weights.astype(np.complex64)


def by_strength(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`values` (point, chosen) @ `weights` (chosen, sample) in orthogonal terms, the strongest first.

    Returns the mix (term, chosen) that gives each term's map, its course (term, sample) with a mean square of 1, and
    the root mean square of its map.
    """
    # Weights of an interpolation are far from dependent, so their products lose nothing that a QR would keep.
    count = weights.shape[1]
    wide = weights[:, scattered(_MOST_PRODUCTS, count) if count > _MOST_PRODUCTS else slice(None)].astype(complex)
    triangle = np.linalg.cholesky(wide @ wide.conj().T + 1e-9 * np.eye(len(wide))).T
    _, sizes, rows = np.linalg.svd(values @ triangle.T, full_matrices=False)
    length = np.sqrt(wide.shape[1])
    mix, turn = rows.conj() @ triangle / length, rows @ np.linalg.inv(triangle.T) * length
    return mix.astype(np.complex64), turn.astype(np.complex64) @ weights, sizes / length / np.sqrt(len(values))


@dataclass(frozen=True, eq=False)
class Points:
    """Points on a grid, with `features` (feature, point) counted from `origin`.

    The first three features are the position, at `index` (3, point) times `size` from the grid's corner. The
    first `phases` turn the signal and the others damp it. `coils[voxel]` is (point, coil). `gradient` (3, point) is
    that of the field inside each voxel, if it has one. A course times the `ranges` of the features is in cycles.
    """

    features: np.ndarray
    origin: np.ndarray
    ranges: np.ndarray
    phases: int
    index: np.ndarray
    size: np.ndarray
    coils: np.ndarray
    voxel: np.ndarray
    gradient: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        features: np.ndarray,
        phases: int,
        size: np.ndarray,
        coils: np.ndarray,
        voxel: np.ndarray,
        gradient: np.ndarray | None = None,
    ) -> "Points":
        """It takes over `features`, which the caller must not use again."""
        features = np.ascontiguousarray(features, float)
        low, high = features.min(axis=1), features.max(axis=1)
        index = np.rint((features[:3] - low[:3, None]) / size[:, None]).astype(np.int32)
        origin = low.copy()
        origin[:3] += (index.max(axis=1) + 1) // 2 * size
        origin[3:phases] = features[3:phases].mean(axis=1)
        ranges = np.where(high - low < 1e-12 * np.abs(origin), 0, high - low)
        ranges[phases:] /= 2 * np.pi
        features -= origin[:, None]
        return cls(features, origin, ranges, phases, index, size, coils, voxel, gradient)

    def __len__(self) -> int:
        return len(self.voxel)

    def subset(self, chosen: np.ndarray) -> "Points":
        features = self.features[:, chosen] + self.origin[:, None]
        gradient = None if self.gradient is None else np.ascontiguousarray(self.gradient[:, chosen])
        return Points.of(features, self.phases, self.size, self.coils, self.voxel[chosen], gradient)

    def at_origin(self, courses: np.ndarray) -> np.ndarray:
        """(path, sample): the factor on the signal that counting the features from their `origin` leaves out."""
        flat = courses.reshape(-1, len(self.origin))
        turning = np.arange(len(self.origin)) < self.phases
        exponents = np.array([turning, ~turning]) * self.origin @ flat.T
        return phasors(exponents, np.ones((1, 2)), 1).reshape(len(courses), -1)

    def for_shot(self, courses: np.ndarray) -> tuple["Points", np.ndarray]:
        """With the few losses that one shot's `courses` (sample, feature) tell apart, and those courses in them."""
        first = self.phases + 3  # After R2, R2′ and diffusion.
        if len(self.features) - first <= _FEW_LOSSES:
            return self, courses
        fewer, mix = merged(courses, self.phases)
        losses = mix @ self.features[first:]
        points = replace(
            self,
            features=np.vstack([self.features[:first], losses]),
            origin=np.append(self.origin[:first], mix @ self.origin[first:]),
            ranges=np.append(self.ranges[:first], np.ptp(losses, axis=1) / (2 * np.pi)),
        )
        vars(points).update(cache=self.cache, shape=self.shape, typical=self.typical)
        return points, fewer

    @cached_property
    def shape(self) -> np.ndarray:
        return self.index.max(axis=1) + 1

    @cached_property
    def typical(self) -> np.ndarray:
        """An even sample of the points, and some spread over the range of each feature, if those are few."""
        felt = np.flatnonzero(self.ranges > 0)
        return typical_of([self.features[row] for row in felt[:_SPREAD_FEATURES]], len(self))

    @cached_property
    def cache(self) -> dict[Any, Any]:
        """For what a route derives from the points alone."""
        return {}

    def columns(self, axis: int) -> list[np.ndarray]:
        """The points at each place along `axis`."""
        if axis not in self.cache:
            self.cache[axis] = groups(self.index[axis].astype(np.int16 if self.shape[axis] < 2**15 else np.int32))
        return self.cache[axis]

    def expansion(self, courses: np.ndarray, error: float) -> tuple[np.ndarray, np.ndarray]:
        """Some of `courses` (sample, feature), and weights that give the exponential at all from theirs."""
        if np.ptp(courses, axis=0) @ self.ranges < 1e-8:
            return courses[:1], np.ones((1, len(courses)), np.complex64)
        features = self.features[:, self.typical]
        chosen, weights = interpolation(lambda own: phasors(features, own, self.phases).T, courses, error)
        return courses[chosen], weights

    def shapes(self, courses: np.ndarray, cycles: float = _SAME) -> tuple[np.ndarray, np.ndarray]:
        """The distinct `courses` (item, sample, feature), to within these `cycles` across the points."""
        felt = self.ranges > 0
        stride = max(courses.shape[1] // 16, 1)
        values = (courses[:, ::stride, felt] * self.ranges[felt]).reshape(len(courses), -1)
        first, shape = distinct(fingerprints(values, cycles))
        if len(first) > _FEW_SHAPES:
            return first, shape
        # Rounding parts those that lie to either side of a step, however near they are.
        leaders, led = np.unique(_leaders(values[first], cycles), return_inverse=True)
        return first[leaders], led[shape]

    def rank(self, courses: np.ndarray) -> float:
        """About how many terms `expansion` needs."""
        cycles = (
            np.ptp(courses.swapaxes(-1, -2).copy(), axis=-1).reshape(-1, len(self.ranges)).max(axis=0) * self.ranges
        )
        return min(
            float(np.prod(1 + cycles[:3]) * (1 + cycles[3:].sum()) + 3 * np.sqrt(cycles.sum())),
            courses.shape[-2],
        )


@dataclass(frozen=True, eq=False)
class Job:
    """Rows to encode. Row i is the image `mix[i] @ images` under `courses[path[i]]` (sample, feature).

    `lines` holds the sample at which each line begins, and then their total.
    """

    images: np.ndarray
    courses: np.ndarray
    path: np.ndarray
    mix: np.ndarray
    lines: np.ndarray

    def cut(self, samples: slice) -> "Job":
        lines = np.unique(np.clip(self.lines, samples.start, samples.stop)) - samples.start
        return replace(self, courses=self.courses[:, samples], lines=lines)
