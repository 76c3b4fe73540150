"""The points that are encoded, and the rows that are asked of them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spinloop.parallel import spans
from spinloop.simulator.numerics import distinct, fingerprints, groups, phasors, skeleton


@dataclass(frozen=True, eq=False)
class Points:
    """Points on a grid, with `features` (feature, point) counted from `origin`.

    The first three features are the position, at `index` (3, point) times `size` from the grid's corner. The
    first `phases` turn the signal and the others damp it. `coils[voxel]` is (point, coil).
    """

    features: np.ndarray
    origin: np.ndarray
    phases: int
    index: np.ndarray
    size: np.ndarray
    coils: np.ndarray
    voxel: np.ndarray

    @classmethod
    def of(cls, features: np.ndarray, phases: int, size: np.ndarray, coils: np.ndarray, voxel: np.ndarray) -> "Points":
        features = np.ascontiguousarray(features)
        low = features.min(axis=1)
        index = np.rint((features[:3] - low[:3, None]) / size[:, None]).astype(np.int32)
        origin = low.copy()
        origin[:3] += (index.max(axis=1) + 1) // 2 * size
        origin[3:phases] = features[3:phases].mean(axis=1)
        return cls(features - origin[:, None], origin, phases, index, size, coils, voxel)

    def __len__(self) -> int:
        return len(self.voxel)

    def subset(self, chosen: np.ndarray) -> "Points":
        features = self.features[:, chosen] + self.origin[:, None]
        return Points.of(features, self.phases, self.size, self.coils, self.voxel[chosen])

    @cached_property
    def shape(self) -> np.ndarray:
        return self.index.max(axis=1) + 1

    @cached_property
    def ranges(self) -> np.ndarray:
        """The range of each feature, so that a course times it is in cycles. Constant ones have 0."""
        ranges = np.ptp(self.features, axis=1)
        ranges[ranges < 1e-12 * np.abs(self.origin)] = 0
        ranges[self.phases :] /= 2 * np.pi
        return ranges

    @cached_property
    def typical(self) -> np.ndarray:
        """The features of an even sample of the points, and of some spread over the range of each feature."""
        if len(self) <= 400:
            return self.features
        chosen = [np.random.default_rng(0).integers(len(self), size=256)]
        for row in self.features[self.ranges > 0]:
            spaced = np.full(49, np.argmin(row))
            spaced[((row - row.min()) * (48 / np.ptp(row))).astype(int)] = np.arange(len(row))
            chosen.append(spaced)
        return self.features[:, np.unique(np.concatenate(chosen))]

    @cached_property
    def _columns(self) -> dict[int, list[np.ndarray]]:
        return {}

    def columns(self, axis: int) -> list[np.ndarray]:
        """The points at each place along `axis`."""
        if axis not in self._columns:
            self._columns[axis] = groups(self.index[axis].astype(np.int16 if self.shape[axis] < 2**15 else np.int32))
        return self._columns[axis]

    def expansion(self, courses: np.ndarray, error: float) -> tuple[np.ndarray, np.ndarray]:
        """Some of `courses` (sample, feature), and weights that give the exponential at all from theirs."""
        if np.ptp(courses, axis=0) @ self.ranges < 1e-8:
            return courses[:1], np.ones((1, len(courses)), np.complex64)
        stride = max(len(courses) // 1024, 1)
        waves = phasors(self.typical, courses[::stride], self.phases).T
        scale = 1 / np.maximum(np.abs(waves).max(axis=1, keepdims=True), 1e-30)
        chosen, weights = skeleton(waves * scale, max(error, 5e-7) * np.sqrt(waves.size))
        if stride > 1:
            inverse = np.linalg.pinv((waves * scale)[:, chosen].astype(complex), 1e-9) * scale.T
            weights = np.hstack(
                [inverse @ phasors(self.typical, courses[part], self.phases).T for part in spans(len(courses), 4096)]
            )
        return courses[::stride][chosen], weights.astype(np.complex64)

    def shapes(self, courses: np.ndarray, cycles: float = 2e-6) -> tuple[np.ndarray, np.ndarray]:
        """The distinct `courses` (item, sample, feature), to within these `cycles` across the points."""
        felt = self.ranges > 0
        stride = max(courses.shape[1] // 16, 1)
        return distinct(fingerprints(courses[:, ::stride, felt] * self.ranges[felt], cycles))

    def rank(self, courses: np.ndarray) -> float:
        """About how many terms `expansion` needs."""
        cycles = np.ptp(courses, axis=-2).reshape(-1, len(self.ranges)).max(axis=0) * self.ranges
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
