"""Fluctuations at rest, with and without echo shifting and DRIFTER (the paper's Fig. 7)."""

from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from scipy import signal

from spinloop.analysis import drifter
from spinloop.data.raw import Trace
from spinloop.phantoms.objects import Course, Phantom
from spinloop.recon.inverse import read_projections
from spinloop.simulator.scan import TRACE_DWELL
from spinloop.studies.es_ini.size import THIN, Size
from spinloop.studies.es_ini.sources import source_courses
from spinloop.studies.findings import Findings, Range
from spinloop.studies.scoring import richest, tissue_map
from spinloop.studies.steps import steps

_NAMES = ("InI", "echo-shifted InI", "echo-shifted InI with DRIFTER")
_TRS = {"ini": 0.1, "es-ini": 0.025}
_SLOWEST_HEART = 0.6  # Hz


def _grey_course(size: Size, subject: Phantom, protocol: str, seed: int) -> list[Trace]:
    """The grey matter's signal over its mean, as it is and after DRIFTER."""
    tr = _TRS[protocol]
    timeline = size.design(protocol, frames=round(size.seconds / tr), dummies=round(12 / tr))
    raw = size.scan(timeline, subject, seed=seed)
    (projection,) = read_projections(raw)
    grey = richest(tissue_map(subject, "grey"), subject, projection.geometry)
    course = 1 + source_courses(projection, grey).mean(axis=0, dtype=float)
    course /= course.mean()
    return [Trace(own, tr) for own in (course, drifter(course, projection.times + projection.start, raw.traces))]


def _rate(course: Course) -> float:
    """The strongest, in Hz."""
    rates, power = signal.welch(course(np.arange(0, 80, TRACE_DWELL)), 1 / TRACE_DWELL, nperseg=4096)
    return float(rates[np.argmax(power)])


def _amplitude(course: Trace, rate: float) -> float:
    """Within a fifth of this `rate`."""
    f, power = signal.periodogram(course.values, 1 / course.dwell, "hann", detrend="linear")
    return float(np.sqrt(power[np.abs(f / rate - 1) < 0.2].sum() * f[1]))


def at_rest(size: Size, case: tuple[int, bool]) -> dict[str, np.ndarray]:
    """For a seed, with all its fluctuations or only those of the field: the three courses, and their amplitudes."""
    seed, field_alone = case
    subject = size.person(seed, THIN, diffusion=True)
    if field_alone:
        subject = replace(subject, changes=tuple(own for own in subject.changes if own.quantity == "off_resonance"))
    courses = [_grey_course(size, subject, "ini", seed)[0], *_grey_course(size, subject, "es-ini", seed)]
    found = {
        name: np.array([_amplitude(own, _rate(trace)) for own in courses]) for name, trace in subject.traces.items()
    }
    times = courses[1].times
    shown = np.array([np.interp(times, own.times, own.values) for own in courses])
    return found | {"spread": np.array([own.values.std() for own in courses]), "times": times, "courses": shown}


def heartbeat_left(size: Size, seed: int) -> dict[str, float]:
    """The `share` of the heartbeat's amplitude that DRIFTER leaves.

    The same scan without a heartbeat is subtracted, which takes away the noise that lies at the heart's rate.
    """
    subject = size.person(seed, THIN, diffusion=True)
    rate = _rate(subject.traces["cardiac"])
    calm = replace(subject, changes=tuple(own for own in subject.changes if _rate(own.course) < _SLOWEST_HEART))
    pairs = zip(*(_grey_course(size, own, "es-ini", seed) for own in (subject, calm)), strict=True)
    before, after = (_amplitude(Trace(beating.values - still.values, still.dwell), rate) for beating, still in pairs)
    return {"share": after / before}


def compare(findings: Findings, size: Size) -> None:
    cases = [(seed, False) for seed in range(2 * size.people)] + [(seed, True) for seed in range(size.few)]
    found = steps(partial(at_rest, size), cases, "Rest")
    for text, paper, key, above, test in (
        ("Echo shifting is less stable: its standard deviation over InI's (Fig. 7a)", 1.14, "spread", 1, Range(1)),
        ("Breathing is stronger in it: its amplitude over InI's (Fig. 7b)", "more", "respiratory", 1, Range(1)),
        ("The heartbeat is about as strong in it (Fig. 7b)", 1, "cardiac", 1, Range.near(1)),
        (
            "DRIFTER lowers its standard deviation a little: after over before (Fig. 7a)",
            0.94,
            "spread",
            2,
            Range(0.8, 1),
        ),
    ):
        ratios, by_field = np.split(found[key][:, above] / found[key][:, above - 1], [-size.few])
        tried = {"If only the field fluctuates": by_field} if above == 1 and key != "cardiac" else {}
        findings.claim(text, paper, ratios, test, tried=tried)
    all_at_its_rate = found["cardiac"][: -size.few, 2] / found["cardiac"][: -size.few, 1]
    findings.claim(
        "DRIFTER suppresses the heartbeat: the amplitude left (Fig. 7b)",
        "greatly",
        steps(partial(heartbeat_left, size), range(size.people), "Heartbeat")["share"],
        Range(high=1 / 3),
        readings={"With all noise near the heart's rate counted as heartbeat": all_at_its_rate},
    )

    findings.heading("Stability")
    figure, times = Figure(figsize=(11, 3.6), layout="constrained"), found["times"][0]
    in_time, in_frequency = figure.subplots(1, 2)
    for name, course, spread in zip(_NAMES, found["courses"][0], found["spread"][0], strict=True):
        in_time.plot(times, course, lw=0.7, label=f"{name}: SD {spread:.1e}")
        in_frequency.semilogy(*signal.welch(course, 1 / (times[1] - times[0]), nperseg=len(times) // 2), lw=0.8)
    in_time.set(xlabel="time (s)", ylabel="signal over its mean", xlim=(0, 20))
    in_frequency.set(xlabel="frequency (Hz)", ylabel="power (1/Hz)", xlim=(0, 4), ylim=(1e-10, None))
    figure.legend(loc="outside upper center", ncols=3)
    findings.figure(figure, "Time courses and spectra of the first person's grey matter at rest")
    findings.text(
        f"The minimum-norm estimate averaged over the grey matter of a slab of {np.ptp(THIN) * 1e3:g} mm, for "
        f"{size.seconds} s at rest. The paper's standard deviations are 6.3e-3, 7.2e-3 and 6.8e-3. The tissues diffuse "
        "here, since only through that does InI's crusher weaken the steady state that breathing disturbs."
    )
