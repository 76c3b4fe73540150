"""From maps of the magnetisation to the samples of a readout, with the integral across each voxel."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from spinloop.simulator.numerics import groups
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
    assert points.gradient is not None
    out = np.zeros((len(job.path), points.coils.shape[1], job.lines[-1]), np.complex64)
    together = is_train(job.lines) and len(job.courses) == 1
    if "gradient" not in points.cache:
        points.cache["gradient"] = typical_of(list(points.gradient), len(points))
    gradient, courses = points.gradient, job.courses[..., :4].reshape(-1, 4)
    typical, waiting = np.ascontiguousarray(gradient[:, points.cache["gradient"]]), []

    def flush() -> None:
        rows, images, mixes, factors, allowed = zip(*waiting, strict=True)
        numbers, mix = np.concatenate(rows), block_diag(*mixes).astype(np.complex64)
        signal = encode(
            points, replace(job, images=np.vstack(images), path=job.path[numbers], mix=mix), np.concatenate(allowed)
        )
        for own, factor, part in zip(
            rows, factors, np.split(signal, np.cumsum([len(r) for r in rows])[:-1]), strict=True
        ):
            out[own] += part * factor[job.path[own], None]
        waiting.clear()

    for same in groups(parts):
        part = int(parts[same[0]])
        chosen, weights = interpolation(
            lambda own, part=part: voxel.factors(part, typical, own).T, courses, errors[same].min() / 2, relative=False
        )
        mix, factors, sizes = by_strength(voxel.factors(part, typical, courses[chosen]).T, weights)
        images, rows = (
            (job.mix[same] @ job.images, np.eye(len(same))) if len(same) <= len(job.images) else (job.images, None)
        )
        maps = mix @ voxel.factors(part, gradient, courses[chosen])
        shares = budget.shares(sizes**2) * np.linalg.norm(sizes) / np.maximum(sizes, 1e-30)
        for own, factor, share in zip(maps, factors.reshape(len(maps), len(job.courses), -1), shares, strict=True):
            if not (heard := errors[same] * share < 2).any():
                continue
            picked = (images[heard], np.eye(heard.sum())) if rows is not None else (images, job.mix[same[heard]])
            allowed = np.minimum(errors[same[heard]] * share, 2 * budget.COARSEST)
            waiting.append((same[heard], picked[0] * own, picked[1], factor, allowed))
            if not together or sum(own[1].nbytes for own in waiting) > _IMAGE_BYTES:
                flush()
    if waiting:
        flush()
    return out
