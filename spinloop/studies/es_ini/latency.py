"""Stimuli that come 50 ms and 400 ms late, in six subjects (the paper's Figs. 10 and 11, Tables 1 to 3)."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage

from spinloop.analysis import Deconvolution, design_matrix, drifter, fit_glm, fit_response, paired_test
from spinloop.analysis.timing import INDICES
from spinloop.data.timeline import Timeline
from spinloop.parallel import spans
from spinloop.phantoms import Activation, Events, Glover, Physiology
from spinloop.pipeline.cluster import each
from spinloop.recon.inverse import read_projections
from spinloop.studies.es_ini.size import Size
from spinloop.studies.es_ini.sources import source_courses
from spinloop.studies.findings import Findings
from spinloop.studies.scoring import richest

SUBJECTS, RUNS, RUN, STIMULI, FRAME = 6, 8, 180, 60, 0.025
DELAYS = {"visual-left": 0.05, "visual-right": 0.4}
"""The left cortex sees the right half of the screen, whose stimuli may come 50 ms after the trigger."""

_STEPS = (1, 4, 16, 40)  # Frames between the samples that are kept.
_PAPER = {0.05: "121 ms, p 0.019", 0.4: "562 ms, p < 0.001"}


@dataclass(frozen=True, eq=False)
class _Responses:
    """`values` (prompt or late, voxel, lag) of one region in one subject, at `lags` after the trigger."""

    lags: np.ndarray
    values: np.ndarray

    def timing(self, step: int = 1, first: int = 0) -> np.ndarray:
        """(prompt or late, index) of the region's mean, from every `step`th lag."""
        fits = [fit_response(self.lags[first::step], mean[first::step]) for mean in self.values.mean(axis=1)]
        return np.array([[getattr(fit, index) for index in INDICES] for fit in fits])

    def voxel_half_times(self) -> np.ndarray:
        return np.array([[fit_response(self.lags, voxel).time_to_half for voxel in own] for own in self.values])


def _triggers(runs: int, rng: np.random.Generator) -> np.ndarray:
    """(region, prompt or late, stimulus): whole seconds, at least 2 s apart."""
    onsets = []
    for run in range(runs):
        places = np.sort(rng.choice(RUN - STIMULI - 4, STIMULI, replace=False))
        onsets.append(rng.permutation(run * RUN + places + np.arange(STIMULI)).reshape(2, 2, -1))
    return np.concatenate(onsets, axis=2).astype(float)


def _strongest(courses: np.ndarray, times: np.ndarray, onsets: np.ndarray, count: int) -> np.ndarray:
    """The `count` voxels that respond most to all `onsets` alike, each in units of its own noise."""
    fit = fit_glm(courses, design_matrix(times, {"all": Events(onsets, 0.5)}), "white")
    return (courses / fit.noise[:, None])[np.argsort(-fit.t("all"))[:count]]


def _subject(timeline: Timeline, size: Size, runs: int, seed: int) -> list[_Responses]:
    rng = np.random.default_rng([seed, 78])
    triggers, width, lateness = _triggers(runs, rng), rng.uniform(0.8, 1.0), rng.normal(0, 0.3)
    response, strength = Glover(peak_scale=width, undershoot_scale=width), -2 * rng.uniform(0.8, 1.2)
    subject = size.anatomy.with_effects(
        Physiology(cardiac_rate=rng.uniform(0.9, 1.3), respiratory_rate=rng.uniform(0.2, 0.33), seed=seed),
        *(
            Activation(name, name, Events(np.concatenate([own[0], own[1] + delay]), 0.5), strength, lateness, response)
            for (name, delay), own in zip(DELAYS.items(), triggers, strict=True)
        ),
    )
    raw = size.scan(timeline, subject, np.sqrt(runs / RUNS), seed)
    (projection,) = read_projections(raw)
    planted = [richest(subject.active[name], subject, projection.geometry) for name in DELAYS]
    regions = [ndimage.binary_dilation(own) & ~other for own, other in (planted, planted[::-1])]
    voxels, times, results = regions[0] | regions[1], projection.times, []
    courses = drifter(source_courses(projection, voxels), times + projection.start, raw.traces)
    for region, core, (prompt, late) in zip(regions, planted, triggers, strict=True):
        own = _strongest(courses[region[voxels]], times, np.concatenate([prompt, late]), max(core.sum() // 2, 2))
        # The analysis knows only the triggers. They are timed from the frames, as a scanner's would be.
        stimuli = {"prompt": Events(prompt + times[0]), "late": Events(late + times[0])}
        model = Deconvolution(
            design_matrix(times[run], stimuli, basis="fir", fir_window=(-6, 24), fir_step=FRAME)
            for run in spans(len(times), round(RUN / FRAME))
        )
        model.add(own)
        results.append(_Responses(model.lags + times[0], np.array(list(model.responses().values()))))
    return results


def experiment(findings: Findings, size: Size) -> None:
    runs = 1 if size.quick else RUNS
    timeline = size.design("es-ini", frames=round(runs * RUN / FRAME))
    subjects = each(partial(_subject, timeline, size, runs), range(SUBJECTS), "Subjects")
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    rows, errors = [], {step: list[np.ndarray]() for step in _STEPS}
    for axes, delay, group in zip(figure.subplots(1, 2), DELAYS.values(), zip(*subjects, strict=True), strict=True):
        timings = np.array([own.timing() for own in group])
        for index, (prompt, late) in zip(INDICES, timings.T, strict=True):
            test = paired_test(prompt, late, delay)
            low, high = (1e3 * edge for edge in test.interval)
            rows.append((1e3 * delay, index, 1e3 * test.mean, f"{low:.0f} to {high:.0f}", test.p, test.p_expected))
            if index == "time_to_half":
                findings.claim(
                    f"The group's time-to-half shows {delay * 1e3:g} ms: p < 0.05, with the delay in the 95% interval",
                    _PAPER[delay],
                    f"{test.mean * 1e3:.0f} ms ({low:.0f} to {high:.0f}), p {test.p:.2g}",
                    test.p < 0.05 <= test.p_expected,
                )
        singles = [paired_test(prompt, late, delay) for prompt, late in map(_Responses.voxel_half_times, group)]
        shown, in_paper = sum(test.p < 0.05 <= test.p_expected for test in singles), 5 if delay > 0.1 else 0
        text = f"Subjects in whose voxels time-to-half shows {delay * 1e3:g} ms by the same test, to within one"
        findings.claim(text, in_paper, shown, abs(shown - in_paper) <= 1)
        for step in _STEPS:
            starts = range(0, step, max(step // 4, 1))
            errors[step] += [np.diff(own.timing(step, first), axis=0)[0] - delay for own in group for first in starts]
        for mean, label in zip(np.mean([r.values.mean(axis=1) for r in group], axis=0), (0, delay), strict=True):
            axes.plot(group[0].lags, mean, lw=0.7, label=f"{label * 1e3:g} ms late")
        axes.set(xlabel="time from the trigger (s)", ylabel="change (noise SDs of a frame)", xlim=(-2, 16))
        axes.legend()
    precision = {step: 1e3 * np.sqrt(np.mean(np.square(own), axis=0)) for step, own in errors.items()}
    half = [values[1] for values in precision.values()]
    findings.claim(
        "The error of a time-to-half difference grows from 25 ms sampling to 100 ms, 400 ms and 1 s",
        "grows",
        ", ".join(f"{value:.0f}" for value in half) + " ms",
        np.all(np.diff(half) > 0),
    )

    findings.heading("Latency")
    findings.figure(figure, "The group's responses to prompt and late stimuli")
    findings.table(
        rows, ("Planted (ms)", "Index", "Difference (ms)", "95% interval", "p against 0", "p against planted")
    )
    header = ("Sampling (ms)", *(f"RMS error of {index} (ms)" for index in INDICES))
    findings.table([(step * FRAME * 1e3, *values.tolist()) for step, values in precision.items()], header)
    findings.text(
        f"{SUBJECTS} subjects with {runs} run(s) of {RUN} s and {STIMULI} stimuli of 0.5 s in each. They share the "
        "anatomy, and differ in heart rate, breathing, and the width, latency and size of their response (about -2/s "
        "of R2* in a long block). The minimum-norm estimate passes through DRIFTER, and the strongest voxels in and "
        "next to each planted region through a FIR model of 1,200 lags. "
        "Slower sampling keeps every nth lag, as in the paper, and so also discards data. "
        "The test of one subject runs over voxels, as the paper's does; they are not independent, so its p values "
        "are too small. Every response to a stimulus is alike here, which makes timing easier than in a real brain."
    )
