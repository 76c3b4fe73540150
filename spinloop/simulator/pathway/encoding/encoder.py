"""From maps of the magnetisation to the samples of a readout, with the integral across each voxel."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np
from scipy.linalg import block_diag, qr

from spinloop.simulator.numerics import columns, groups, skeleton
from spinloop.simulator.pathway import budget
from spinloop.simulator.pathway.encoding.points import Job, Points, by_strength, typical_of
from spinloop.simulator.pathway.encoding.routes import encode
from spinloop.simulator.pathway.encoding.trains import FEWEST_LINES
from spinloop.simulator.pathway.magnetisation.moments import Moments
from spinloop.simulator.pathway.magnetisation.setting import Setting

_IMAGE_BYTES = 2**28
_POINTS = 2048  # On which the terms' sizes are measured.
_COARSEST = 3 * budget.COARSEST  # Of a term, which is only a part of its row.
_SAMPLES = 192  # At which the voxels' sincs are compared. They are smooth in k and in time.


def is_train(lines: np.ndarray) -> bool:
    """Whether `lines` are many and about equal, so that faint rows cost little."""
    return len(lines) > FEWEST_LINES and len(np.unique(np.diff(lines))) <= 3


def sides(setting: Setting, times: np.ndarray, tau: float) -> Iterator[tuple[slice, int]]:
    """The samples on each side of a spin echo, with the sign of τ there, with which the line's width enters."""
    echo = int(np.searchsorted(times, -tau)) if setting.exponent.matter.broad else 0
    for sign, samples in ((-1, slice(0, echo)), (1, slice(echo, len(times)))):
        if samples.start < samples.stop:
            yield samples, sign


def encoded(
    setting: Setting, points: Points, job: Job, parts: np.ndarray, errors: np.ndarray, readout: int, samples: slice
) -> np.ndarray:
    """(row, coil, sample) for some `samples` of a `job`, whose paths are timed like `readout`.

    Each row is one of the `parts` of the integral across the voxel, and has one of the relative `errors`.
    """
    lines = np.unique(np.clip(job.lines, samples.start, samples.stop)) - samples.start
    job = replace(job, courses=job.courses[:, samples], lines=lines)
    if points.gradient is not None:
        assert isinstance(setting.voxel, Moments)
        if len(job.courses) == 1 or not is_train(lines):
            return _graded(setting.voxel, points, job, parts, errors)
        signal = np.empty((len(parts), points.coils.shape[1], lines[-1]), np.complex64)
        for rows in groups(job.path):
            own = replace(job, courses=job.courses[job.path[rows[:1]]], path=0 * rows, mix=job.mix[rows])
            signal[rows] = _graded(setting.voxel, points, own, parts[rows], errors[rows])
        return signal
    signal = encode(points, job, errors)
    for same in groups(parts):
        factor = setting.voxel.factor(readout, parts[same[0]], job.courses[..., :3], samples).astype(np.complex64)
        signal[same if len(same) < len(signal) else slice(None)] *= factor[job.path[same], None]
    return signal


def _graded(voxel: Moments, points: Points, job: Job, parts: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Under a gradient of the field each voxel has a sinc of its own, which is expanded in maps times courses."""
    out = np.zeros((len(job.path), points.coils.shape[1], job.lines[-1]), np.complex64)
    # The terms of one train share its phases, so they are encoded together.
    room, waiting = _IMAGE_BYTES * is_train(job.lines), list[_Term]()
    terms = (term for rows in groups(parts) for term in _terms(voxel, points, job, rows, parts[rows[0]], errors[rows]))
    for term in chain(terms, [None]):
        waiting += [term] if term else []
        if waiting and (term is None or sum(own.images.nbytes for own in waiting) > room):
            rows, mix = np.concatenate([own.rows for own in waiting]), block_diag(*(own.mix for own in waiting))
            joint = replace(job, images=np.vstack([own.images for own in waiting]), path=job.path[rows], mix=mix)
            signal = encode(points, joint, np.concatenate([own.errors for own in waiting]))
            for own in waiting:
                part, signal = np.split(signal, [len(own.rows)])
                out[own.rows] += part * own.course[job.path[own.rows], None]
            waiting.clear()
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
    factors: Callable[[np.ndarray, np.ndarray], np.ndarray], typical: np.ndarray, courses: np.ndarray, error: float
) -> tuple[np.ndarray, np.ndarray]:
    """Some `courses`, and weights (chosen, sample) that give the `factors` (sample, point) at all from theirs.

    The weights are fitted at as few of the `typical` points as there are chosen samples.
    """
    spaced = np.append(np.arange(_SAMPLES) * np.sqrt(2) % 1 * len(courses), len(courses) - 1).astype(int)
    tried = np.unique(spaced) if len(courses) > _SAMPLES else np.arange(len(courses))
    values = factors(typical, courses[tried]).T
    chosen, weights = skeleton(values, max(error, 5e-7) * float(np.linalg.norm(values)))
    if not len(chosen):
        return np.zeros(1, int), np.zeros((1, len(courses)), np.complex64)
    if len(tried) < len(courses):
        points = qr(values[:, chosen].T.astype(complex), mode="r", pivoting=True)[1][: len(chosen)]
        inverse = np.linalg.inv(values[np.ix_(points, chosen)].astype(complex))
        weights = inverse @ factors(columns(typical, points), courses).T
    return tried[chosen], weights.astype(np.complex64)


def _terms(
    voxel: Moments, points: Points, job: Job, rows: np.ndarray, part: int, errors: np.ndarray
) -> Iterator[_Term]:
    """The expansion for some `rows` of one `part`. Each row leaves out what is below half its error's energy."""
    assert points.gradient is not None
    if "gradient" not in points.cache:
        points.cache["gradient"] = columns(points.gradient, typical_of(list(points.gradient), len(points)))
    typical, courses = points.cache["gradient"], job.courses[..., :4].reshape(-1, 4)
    chosen, weights = _crossed(partial(voxel.factors, part), typical, courses, errors.min() / 2)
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
    heard = np.cumsum(energies[:, ::-1], axis=1)[:, ::-1] > errors[:, None] ** 2 / 2
    allowed = errors[:, None] * np.sqrt((0.25 / heard.sum(axis=1, keepdims=True).clip(1)) / (energies + 1e-300) + 0.25)
    for own, factor, kept, error in zip(maps, factors, heard.T, np.minimum(allowed, _COARSEST).T, strict=True):
        if kept.any():
            these, amounts = (images[kept], mix[kept][:, kept]) if few else (images, mix[kept])
            yield _Term(rows[kept], these * own, amounts, factor.reshape(len(job.courses), -1), error[kept])
