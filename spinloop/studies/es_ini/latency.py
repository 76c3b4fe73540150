"""Stimuli that come 50 ms and 400 ms late, in a group (the paper's Figs. 8, 10 and 11, Tables 1 to 3)."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage

from spinloop.analysis import Deconvolution, design_matrix, drifter, fit_glm, fit_response, paired_test
from spinloop.analysis.timing import INDICES
from spinloop.data.geometry import Geometry
from spinloop.kspace.record import KSpace
from spinloop.phantoms import Activation, Events, Phantom
from spinloop.recon.inverse import read_projections
from spinloop.recon.registry import planned
from spinloop.sequences import design
from spinloop.studies.es_ini.size import FOV, THICK, Size
from spinloop.studies.es_ini.sources import source_courses
from spinloop.studies.findings import Findings, Range, listed, pseudovalues, worded
from spinloop.studies.people import averaged
from spinloop.studies.scoring import richest, tissue_map
from spinloop.studies.steps import steps

GROUP, RUNS, FRAME, RESPONSE = 6, 8, 0.025, -2.0
DELAYS = {"visual-left": 0.05, "visual-right": 0.4}
"""The left cortex sees the right half of the screen, whose stimuli may come 50 ms after the trigger."""

_PACE = 3  # s from one stimulus to the next, on average.
_STEPS = (1, 4, 16, 40)  # Frames between the samples that are kept.
_NEAR, _ALIKE = Range(high=8, signed=True), Range(0.9, signed=True)
_BEHIND = -0.035  # m. Activation is sought in the grey matter behind this y.
_STRENGTH = f"the size of the response, which the paper does not give and which is {RESPONSE:g}/s of R2* here"


def _triggers(run: int, rng: np.random.Generator) -> np.ndarray:
    """(region, prompt or late, stimulus): whole seconds, at least 2 s apart."""
    count = run // _PACE // 4 * 4
    places = np.sort(rng.choice(run - count - 4, count, replace=False))
    return rng.permutation(places + np.arange(count)).reshape(2, 2, -1).astype(float)


def _positions(grid: Geometry) -> np.ndarray:
    return np.moveaxis(np.indices(grid.shape), 0, -1) @ grid.affine[:3, :3].T + grid.affine[:3, 3]


def _searched(subject: Phantom, grid: Geometry) -> np.ndarray:
    near = ndimage.binary_dilation(np.any([richest(subject.active[name], subject, grid) for name in DELAYS], axis=0))
    return near | (richest(tissue_map(subject, "grey"), subject, grid) & (_positions(grid)[..., 1] < _BEHIND))


def _like_fig_8(courses: np.ndarray, times: np.ndarray, places: np.ndarray, triggers: np.ndarray) -> dict[str, Any]:
    """Where the right half of the screen activates, in mm, and the response there at every second s."""
    stimuli = {name: Events(np.sort(own.ravel()), 0.5) for name, own in zip(DELAYS, triggers, strict=True)}
    t = fit_glm(courses, design_matrix(times, stimuli), "white").t("visual-left")
    strong = t > t.max() / 2
    model = Deconvolution([design_matrix(times, stimuli, basis="fir", fir_window=(0, 20), fir_step=2)])
    model.add(courses[strong].mean(axis=0))
    shape = model.responses()["visual-left"]
    return {"centre": 1e3 * np.average(places[strong], axis=0, weights=t[strong]), "shape": shape / np.abs(shape).max()}


def _by_epi(size: Size, subject: Phantom, triggers: np.ndarray, seed: int) -> dict[str, Any]:
    thickness = FOV / size.matrix
    stack: dict[str, Any] = {"slices": int(np.ptp(THICK) / thickness), "centre": (0, 0, sum(THICK) / 2)}
    timeline = design(
        "epi", matrix=size.matrix, fov=FOV, thickness=thickness, flip_deg=90, frames=size.run // 2, **stack
    )
    plan = planned(size.scan(timeline, subject, RUNS**-0.5, seed), "rss", {})
    voxels, times = (
        _searched(subject, plan.geometry),
        KSpace(timeline).echoes[1].mean(axis=1) - KSpace(timeline).task_start,
    )
    courses = np.hstack([np.abs(chunk[voxels]) for chunk in plan.chunks()])
    return _like_fig_8(courses, times, _positions(plan.geometry)[voxels], triggers)


class _Task:
    """One person's run, in which the late stimuli of each region follow their `triggers` by its entry of `delays`."""

    def __init__(self, size: Size, subject: Phantom, triggers: np.ndarray, delays: Iterable[float], seed: int) -> None:
        for name, delay, (prompt, late) in zip(DELAYS, delays, triggers, strict=True):
            events = Events(np.append(prompt, late + delay), 0.5)
            subject = subject.with_effects(Activation(name, name, events, RESPONSE))
        raw = size.scan(size.design("es-ini", frames=round(size.run / FRAME)), subject, RUNS**-0.5, seed)
        (projection,) = read_projections(raw)
        self.subject, self.grid, self.times = subject, projection.geometry, projection.times
        self._triggers, self._traces, self._start = triggers, raw.traces, projection.start
        self.voxels = _searched(subject, self.grid)
        self.courses = source_courses(projection, self.voxels)

    def deconvolved(self, region: int) -> tuple[np.ndarray, np.ndarray]:
        """The lags, and the responses (prompt or late, voxel, lag) of the strongest voxels in and next to a region."""
        true = [richest(self.subject.active[name], self.subject, self.grid) for name in DELAYS]
        core, other, (prompt, late), times = true[region], true[1 - region], self._triggers[region], self.times
        near = (ndimage.binary_dilation(core) & ~other)[self.voxels]
        own = drifter(self.courses[near], times + self._start, self._traces)
        # The voxels that respond most to all stimuli alike, each in units of its own noise.
        fit = fit_glm(own, design_matrix(times, {"all": Events(np.append(prompt, late), 0.5)}), "white")
        # The analysis knows only the triggers. They are timed from the frames, as a scanner's would be.
        stimuli = {"prompt": Events(prompt + times[0]), "late": Events(late + times[0])}
        model = Deconvolution([design_matrix(times, stimuli, basis="fir", fir_window=(-6, 24), fir_step=FRAME)])
        model.add((own / fit.noise[:, None])[np.argsort(-fit.t("all"))[: max(core.sum() // 2, 2)]])
        return model.lags + times[0], np.array(list(model.responses().values()))


def _shows(lags: np.ndarray, each: np.ndarray, delay: float) -> bool:
    """Whether a test over the voxels of `each` (prompt or late, voxel, lag) finds a delay that may be this one."""
    half_times = np.array([[fit_response(lags, voxel).time_to_half for voxel in part] for part in each])
    fitted = half_times[:, np.isfinite(half_times).all(axis=0)]
    if fitted.shape[1] < 2:
        return False
    test = paired_test(fitted[0], fitted[1], delay)
    return test.p < 0.05 <= test.p_expected


def responses(size: Size, seed: int) -> dict[str, Any]:
    """Of one person: the mean responses (region, prompt or late, lag), and what else the claims need.

    `undelayed` is those of the second region in a run that has the same noise, and no stimulus late.
    """
    triggers, subject = _triggers(size.run, np.random.default_rng([seed, 78])), averaged(size.person(seed), RUNS)
    task = _Task(size, subject, triggers, DELAYS.values(), seed)
    (lags, _), each = zip(*map(task.deconvolved, range(len(DELAYS))), strict=True)
    both = (
        _like_fig_8(task.courses, task.times, _positions(task.grid)[task.voxels], triggers),
        _by_epi(size, task.subject, triggers, seed),
    )
    return {
        "lags": lags,
        "means": [own.mean(axis=1) for own in each],
        "singles": [seed < GROUP and _shows(lags, *own) for own in zip(each, DELAYS.values(), strict=True)],
        "undelayed": _Task(size, subject, triggers, (0, 0), seed).deconvolved(1)[1].mean(axis=1),
    } | {key: [own[key] for own in both] for key in both[0]}


def differences(lags: np.ndarray, pair: np.ndarray) -> np.ndarray:
    """By how many ms the late response follows the prompt one, by each index."""
    prompt, late = (fit_response(lags, own) for own in pair)
    return 1e3 * np.array([getattr(late, index) - getattr(prompt, index) for index in INDICES])


def _errors(lags: np.ndarray, means: np.ndarray, step: int, binned: bool) -> float:
    """One person's RMS error of a time-to-half difference in ms, from every `step`th lag or from their means."""
    if binned:
        samples = [(lags.reshape(-1, step).mean(axis=1), means.reshape(2, 2, -1, step).mean(axis=3))]
    else:
        samples = [(lags[first::step], means[..., first::step]) for first in range(0, step, max(step // 4, 1))]
    found = [[differences(t, pair)[1] for pair in own] for t, own in samples]
    errors = found - 1e3 * np.array(list(DELAYS.values()))
    return float(np.sqrt(np.nanmean(errors**2))) if np.isfinite(errors).any() else np.nan


def _beside_epi(findings: Findings, centres: np.ndarray, shapes: np.ndarray) -> None:
    """The paper compares the means of its group. Their intervals come from leaving out one person at a time."""

    def apart(group: np.ndarray) -> float:
        return float(np.linalg.norm(np.diff(centres[group].mean(axis=0), axis=0)))

    def alike(group: np.ndarray) -> float:
        return float(np.corrcoef(shapes[group].mean(axis=0))[0, 1])

    everyone = np.arange(len(centres))
    for text, measure, test in (
        ("EPI and echo-shifted InI activate the same place: mm between their centres (Fig. 8a)", apart, _NEAR),
        ("Their responses have the same shape: their correlation (Fig. 8b)", alike, _ALIKE),
    ):
        each = {"Read as a claim about each person": [measure(own) for own in everyone[:, None]]}
        findings.claim(text, "similar", pseudovalues(measure, len(everyone)), test, readings=each)


def experiment(findings: Findings, size: Size) -> None:
    found = steps(partial(responses, size), range(size.volunteers), "People")
    lags, means = found["lags"][0], found["means"]
    _beside_epi(findings, found["centre"], found["shape"])
    delays = np.array([[differences(lags, pair) for pair in own] for own in means])
    short, long = delays[..., 1].T
    text = "The group's time-to-half shows a delay of {} ms (Table 2)"
    findings.claim(text.format(400), "562 (390 to 735)", long[:GROUP], Range(0, signed=True))
    chance = np.array([differences(lags, pair)[1] for pair in found["undelayed"]])
    findings.claim(
        "That estimate is right: its error in ms (Fig. 11b)",
        "similar to 400",
        long - chance - 400,
        Range(-200, 200, signed=True, trimmed=True),
        readings={"Without subtracting what the same noise shows where no stimulus is late": long - 400},
    )
    findings.claim(text.format(50), "121 (30 to 212)", short[:GROUP], Range(0, signed=True), assumed=_STRENGTH)
    text = "Single people show 400 ms, by a test over their voxels: how many of six (Table 1b)"
    findings.claim(
        text, 5, found["singles"][:GROUP, 1].sum(), assumed=f"{_STRENGTH}, and on voxels that are not independent"
    )
    each = ", ".join(f"{own:.0f}".replace("-", "−") for own in np.sort(long[np.isfinite(long)]))
    each += f"; the fit fails in {np.isnan(long).sum()}"
    findings.finding("What each person shows of a true delay of 400 ms, in rising order", each)
    kept, binned = (
        np.array([[_errors(lags, own, step, flag) for step in _STEPS] for own in means]) for flag in (False, True)
    )
    text = "Timing varies more at 1 s than at 25 ms: the RMS error that is added, in ms (Table 3)"
    findings.claim(text, "it increases", kept[:, -1] - kept[:, 0], Range(0, signed=True, trimmed=True))
    findings.finding(
        "RMS error of a delay in ms, keeping one sample in 25, 100, 400 and 1,000 ms as the paper does", listed(kept)
    )
    findings.finding("The same if the samples are averaged, so that no data is discarded", listed(binned))

    figure = Figure(figsize=(11, 3.4), layout="constrained")
    *panels, both = figure.subplots(1, 3)
    for axes, delay, pair in zip(panels, DELAYS.values(), means.mean(axis=0), strict=True):
        axes.plot(lags, pair.T, lw=0.7, label=["prompt", f"{delay * 1e3:g} ms late"])
        axes.set(xlabel="time from the trigger (s)", ylabel="change (noise SDs of a frame)", xlim=(-2, 16))
        axes.legend()
    both.plot(np.arange(0, 20, 2), found["shape"].mean(axis=0).T, "o-", label=["echo-shifted InI", "EPI"])
    both.set(xlabel="time from the stimulus (s)", ylabel="response over its peak")
    both.legend()
    findings.heading("Latency")
    findings.figure(figure, "The group's responses to prompt and late stimuli, and the response beside EPI's")
    rows = [
        (1e3 * delay, *(worded(own, signed=True) for own in delays[:, number].T))
        for number, delay in enumerate(DELAYS.values())
    ]
    findings.table(rows, ("True delay (ms)", *(f"{index} (ms)" for index in INDICES)))
    findings.text(
        f"Each person has a run of {size.run} s with a stimulus of 0.5 s about every {_PACE} s. Thermal noise and all "
        f"fluctuations are divided by √{RUNS}. The minimum-norm estimate passes through DRIFTER, and the strongest "
        "voxels in and next to each true region through a FIR model of 1,200 lags. A person's every response is alike "
        "here, which makes timing easier than in a real brain."
    )
