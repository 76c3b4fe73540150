"""Under a gradient of the field each voxel has a sinc of its own, which is expanded in maps times courses."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import qr

from spinloop.simulator.numerics import columns, groups, scattered, skeleton
from spinloop.simulator.pathway import budget
from spinloop.simulator.pathway.encoding.points import Job, Points, by_strength, stratified, typical_of
from spinloop.simulator.pathway.encoding.routes import encode
from spinloop.simulator.pathway.magnetisation.moments import Moments

_POINTS = 2048  # On which the terms' sizes are measured.
_COARSEST = 3 * budget.COARSEST  # Of a term, which is only a part of its row.
_SAMPLES = 128  # At which the voxels' sincs are compared. They are smooth in k and in time.
_SINGLE = 1e-3  # The error from which single precision is enough for the weights, which amplify its rounding.
_TRIED = 288  # Points that stand for all.


@dataclass(frozen=True, eq=False)
class Expansion:
    """One pathway's magnetisation as `maps` (term, point) times `courses` (term, sample), the strongest first.

    `energies` are the terms' shares of it.
    """

    maps: np.ndarray
    courses: np.ndarray
    energies: np.ndarray

    @classmethod
    def of(
        cls, voxel: Moments, gradient: np.ndarray, images: np.ndarray, parts: np.ndarray, path: np.ndarray, error: float
    ) -> "Expansion":
        """Of the sum of `images`, which are these `parts` of it, along a `path` (sample, feature)."""
        path = path[:, :4]
        some, scales = stratified(gradient, np.sum(images.real**2 + images.imag**2, axis=0), _TRIED)
        few, slopes = images[:, some] * scales, columns(gradient, some)
        chosen, weights = _crossed(
            lambda own, at: voxel.summed(parts, few[:, own], slopes[:, own], at), path, error / 3
        )
        turn, courses, sizes = by_strength(voxel.summed(parts, few, slopes, path[chosen]).T, weights)
        energies = sizes**2 / (np.sum(sizes**2) + 1e-300)
        heard = shared(energies[None], np.array([error]))[0][0]
        return cls(turn[heard] @ voxel.summed(parts, images, gradient, path[chosen]), courses[heard], energies[heard])


def graded_sum(voxel: Moments, points: Points, job: Job, parts: np.ndarray, error: float) -> np.ndarray:
    """(coil, sample): the sum of the job's images, which are the `parts` of one pathway. They share one expansion."""
    assert points.gradient is not None
    own = Expansion.of(voxel, points.gradient, job.images, parts, job.courses[0], error)
    if not (count := len(own.maps)):
        return np.zeros((points.coils.shape[1], job.courses.shape[1]), np.complex64)
    job = replace(job, images=own.maps, path=np.zeros(count, int), mix=np.eye(count, dtype=np.complex64))
    errors = shared(own.energies[None], np.array([error]))[1][0]
    return np.einsum("tcs,ts->cs", encode(points, job, errors), own.courses)


def shared(energies: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(row, term): whether a term with this share of its row's `energies` is kept, and its relative error.

    The terms that are left out get half the energy of the row's error.
    """
    heard = np.cumsum(energies[:, ::-1], axis=1)[:, ::-1] > errors[:, None] ** 2 / 2
    allowed = errors[:, None] * np.sqrt(0.25 / heard.sum(axis=1, keepdims=True).clip(1) / (energies + 1e-300) + 0.25)
    return heard, np.minimum(allowed, _COARSEST)


def graded(voxel: Moments, points: Points, job: Job, parts: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """(row, coil, sample), where each row is one of the `parts` and has one of the relative `errors`.

    All paths share one expansion for each part, which suits single lines.
    """
    out = np.zeros((len(job.path), points.coils.shape[1], job.lines[-1]), np.complex64)
    for rows in groups(parts):
        for term in _terms(voxel, points, job, rows, parts[rows[0]], errors[rows]):
            own = replace(job, images=term.images, path=job.path[term.rows], mix=term.mix)
            out[term.rows] += encode(points, own, term.errors) * term.course[own.path, None]
    return out


@dataclass(frozen=True, eq=False)
class _Term:
    """What `mix` @ `images` adds to these `rows` of a job, once it is encoded and times `course` (path, sample)."""

    rows: np.ndarray
    images: np.ndarray
    mix: np.ndarray
    course: np.ndarray
    errors: np.ndarray


def _crossed(
    factors: Callable[[np.ndarray | slice, np.ndarray], np.ndarray], courses: np.ndarray, error: float
) -> tuple[np.ndarray, np.ndarray]:
    """Some `courses`, and weights (chosen, sample) that give the `factors` (sample, point) at all from theirs.

    `factors` takes some of its points and some courses. The weights are fitted at one point for each chosen sample.
    """
    spaced = np.append(scattered(_SAMPLES, len(courses)), len(courses) - 1)
    tried = np.unique(spaced) if len(courses) > _SAMPLES else np.arange(len(courses))
    values = factors(slice(None), courses[tried]).T
    chosen, weights = skeleton(values, max(error, 5e-7) * float(np.linalg.norm(values)))
    if not len(chosen):
        return np.zeros(1, int), np.zeros((1, len(courses)), np.complex64)
    if len(tried) < len(courses):
        points = qr(values[:, chosen].T.astype(complex), mode="r", pivoting=True)[1][: len(chosen)]
        inverse = np.linalg.inv(values[np.ix_(points, chosen)].astype(complex))
        weights = inverse.astype(complex if error < _SINGLE else np.complex64) @ factors(points, courses).T
    return tried[chosen], weights.astype(np.complex64, copy=False)


def _terms(
    voxel: Moments, points: Points, job: Job, rows: np.ndarray, part: int, errors: np.ndarray
) -> Iterator[_Term]:
    """The expansion for some `rows` of one `part`."""
    assert points.gradient is not None
    if "gradient" not in points.cache:
        points.cache["gradient"] = columns(points.gradient, typical_of(list(points.gradient), len(points)))
    typical, courses = points.cache["gradient"], job.courses[..., :4].reshape(-1, 4)
    chosen, weights = _crossed(lambda own, at: voxel.factors(part, typical[:, own], at), courses, errors.min() / 2)
    values = voxel.factors(part, points.gradient, courses[chosen])
    few = len(rows) <= 2 * len(job.images)
    images, mix = (job.mix[rows] @ job.images, np.eye(len(rows), dtype="F")) if few else (job.images, job.mix[rows])
    some = slice(None, None, -(-len(points) // _POINTS) | 1)
    power = np.abs(mix @ images[:, some]) ** 2
    turn, factors, _ = by_strength((values[:, some] * np.sqrt(power.sum(axis=0))).T, weights)
    maps = turn @ values
    energies = power @ (np.abs(maps[:, some]) ** 2).T.astype(float)
    # A row may lie in a few points, which the sample misses.
    energies = np.where(np.count_nonzero(power, axis=1)[:, None] > _POINTS // 16, energies, np.abs(maps).max(1) ** 2)
    energies /= energies.sum(axis=1, keepdims=True) + 1e-300
    heard, allowed = shared(energies, errors)
    for own, factor, kept, error in zip(maps, factors, heard.T, allowed.T, strict=True):
        if kept.any():
            these, amounts = (images[kept], mix[kept][:, kept]) if few else (images, mix[kept])
            yield _Term(rows[kept], these * own, amounts, factor.reshape(len(job.courses), -1), error[kept])
