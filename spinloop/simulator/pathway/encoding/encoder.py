"""From maps of the magnetisation to the samples of a readout, with the integral across each voxel."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
from scipy.linalg import block_diag

from spinloop.simulator.numerics import columns, groups
from spinloop.simulator.pathway import budget
from spinloop.simulator.pathway.encoding.points import Job, Points, by_strength, interpolation, typical_of
from spinloop.simulator.pathway.encoding.routes import encode
from spinloop.simulator.pathway.encoding.trains import FEWEST_LINES
from spinloop.simulator.pathway.magnetisation.moments import Moments
from spinloop.simulator.pathway.magnetisation.setting import Setting

_IMAGE_BYTES = 2**28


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
        return _graded(setting.voxel, points, job, parts, errors)
    signal = encode(points, job, errors)
    for same in groups(parts):
        factor = setting.voxel.factor(readout, parts[same[0]], job.courses[..., :3], samples).astype(np.complex64)
        signal[same if len(same) < len(signal) else slice(None)] *= factor[job.path[same], None]
    return signal


def _graded(voxel: Moments, points: Points, job: Job, parts: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Under a gradient of the field each voxel has a sinc of its own, which is expanded in maps times courses."""
    out = np.zeros((len(job.path), points.coils.shape[1], job.lines[-1]), np.complex64)
    # The terms of one train share its phases, so they are encoded together.
    room, waiting = _IMAGE_BYTES * (is_train(job.lines) and len(job.courses) == 1), list[_Term]()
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


def _terms(
    voxel: Moments, points: Points, job: Job, rows: np.ndarray, part: int, errors: np.ndarray
) -> Iterator[_Term]:
    """The expansion for some `rows` of one `part`. A term is left out of the rows in which it is below their error."""
    assert points.gradient is not None
    if "gradient" not in points.cache:
        points.cache["gradient"] = columns(points.gradient, typical_of(list(points.gradient), len(points)))
    typical, courses = points.cache["gradient"], job.courses[..., :4].reshape(-1, 4)
    chosen, weights = interpolation(lambda own: voxel.factors(part, typical, own).T, courses, errors.min() / 2, False)
    mix, factors, sizes = by_strength(voxel.factors(part, typical, courses[chosen]).T, weights)
    shares = budget.shares(sizes**2) * np.linalg.norm(sizes) / np.maximum(sizes, 1e-30)
    mixed = job.mix[rows] @ job.images if len(rows) <= len(job.images) else None
    for own, factor, share in zip(
        mix @ voxel.factors(part, points.gradient, courses[chosen]), factors, shares, strict=True
    ):
        if (heard := errors * share < 1).any():
            images, amounts = (
                (job.images, job.mix[rows[heard]]) if mixed is None else (mixed[heard], np.eye(heard.sum(), dtype="F"))
            )
            allowed = np.minimum(errors[heard] * share, 2 * budget.COARSEST)
            yield _Term(rows[heard], images * own, amounts, factor.reshape(len(job.courses), -1), allowed)
