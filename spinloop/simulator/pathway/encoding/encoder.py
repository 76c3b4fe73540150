"""From maps of the magnetisation to the samples of a readout, with the integral across each voxel."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from spinloop.parallel import spans
from spinloop.simulator.numerics import groups
from spinloop.simulator.pathway import budget
from spinloop.simulator.pathway.encoding.points import Job, Points, by_strength, interpolation, typical_of
from spinloop.simulator.pathway.encoding.routes import encode
from spinloop.simulator.pathway.encoding.trains import FEWEST_LINES
from spinloop.simulator.pathway.magnetisation.moments import Moments
from spinloop.simulator.pathway.magnetisation.setting import Setting
from spinloop.simulator.readouts import Readout

_COURSE_BYTES = 2**26
_IMAGE_BYTES = 2**28


@dataclass(frozen=True, eq=False)
class Paths:
    """Pathways in `readouts` of equal timing, each with its `k` at the pulse and the `levels` of the changes.

    All have dephased for `tau` s.
    """

    readouts: np.ndarray
    k: np.ndarray
    tau: float
    levels: np.ndarray


@dataclass(frozen=True, eq=False)
class Rows:
    """Row i is the `part[i]` of the map `mix[i] @ images` on `path[i]`, with the relative error `errors[i]`.

    Paths ascend.
    """

    images: np.ndarray
    mix: np.ndarray
    path: np.ndarray
    part: np.ndarray
    errors: np.ndarray


def is_train(readout: Readout) -> bool:
    """Whether its lines are many and about equal, so that faint rows cost little."""
    return len(readout.lines) > FEWEST_LINES and len(np.unique(np.diff(readout.lines))) <= 3


def sides(setting: Setting, timing: Readout, tau: float) -> Iterator[tuple[slice, int]]:
    """The samples on each side of a spin echo, with the sign of τ there, with which the line's width enters."""
    echo = int(np.searchsorted(timing.t, -tau)) if setting.exponent.matter.broad else 0
    for sign, samples in ((-1, slice(0, echo)), (1, slice(echo, len(timing.t)))):
        if samples.start < samples.stop:
            yield samples, sign


def encoded(setting: Setting, points: Points, paths: Paths, rows: Rows, samples: slice) -> np.ndarray:
    """(row, coil, sample)."""
    exponent, schedule = setting.exponent, setting.exponent.schedule
    kinds, b_value = schedule.readout_kind[paths.readouts], exponent.phases + 2
    timing = schedule.readouts[kinds[0]]
    lines = np.unique(np.clip(timing.lines, samples.start, samples.stop)) - samples.start
    out = np.zeros((len(rows.path), points.coils.shape[1], lines[-1]), np.complex64)
    for some in spans(len(kinds), _COURSE_BYTES // (8 * len(timing.t) * exponent.size)):
        readouts = [schedule.readouts[kind] for kind in kinds[some]]
        courses = exponent.courses(readouts, paths.k[some], paths.tau, paths.levels[some])
        courses[..., b_value] -= courses[:, len(timing.t) // 2, None, b_value]
        own = slice(*np.searchsorted(rows.path, [some.start, some.stop]))
        job = Job(rows.images, courses[:, samples], rows.path[own] - some.start, rows.mix[own], lines)
        if points.gradient is None:
            signal = encode(points, job, rows.errors[own])
            for same in groups(rows.part[own]):
                factor = setting.voxel.factor(paths.readouts[0], rows.part[own][same[0]], job.courses[..., :3], samples)
                signal[same if len(same) < len(signal) else slice(None)] *= factor.astype(np.complex64)[
                    job.path[same], None
                ]
            if len(signal) == len(out):
                return signal
            out[own] = signal
        else:
            assert isinstance(setting.voxel, Moments)
            together = is_train(timing) and len(job.courses) == 1
            _add_graded(setting.voxel, points, job, rows.part[own], rows.errors[own], together, out[own])
    return out


def _add_graded(
    voxel: Moments, points: Points, job: Job, parts: np.ndarray, errors: np.ndarray, together: bool, out: np.ndarray
) -> None:
    """Under a gradient of the field each voxel has a sinc of its own, which is expanded in maps times courses."""
    assert points.gradient is not None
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
