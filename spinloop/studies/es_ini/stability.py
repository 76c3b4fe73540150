"""Fluctuations at rest, with and without echo shifting and DRIFTER (the paper's Fig. 7)."""

from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure
from scipy import signal

from spinloop.analysis import drifter
from spinloop.phantoms import Physiology
from spinloop.recon.inverse import read_projections
from spinloop.studies.es_ini.size import Size
from spinloop.studies.es_ini.sources import source_courses
from spinloop.studies.findings import Findings
from spinloop.studies.scoring import richest, tissue_map

_PLAIN, _SHIFTED, _FILTERED = "InI", "echo-shifted InI", "echo-shifted InI with DRIFTER"
_UNDAMPED = "InI without diffusion"


def compare(findings: Findings, size: Size) -> None:
    physiology, seconds, courses = Physiology(), 40 if size.quick else 180, {}
    for name, protocol, tr, subject in (
        (_UNDAMPED, "ini", 0.1, replace(size, diffusion=False).anatomy),
        (_PLAIN, "ini", 0.1, size.anatomy),
        (_SHIFTED, "es-ini", 0.025, size.anatomy),
    ):
        timeline = size.design(protocol, frames=round(seconds / tr), dummies=round(12 / tr))
        raw = size.scan(timeline, subject.with_effects(physiology))
        (projection,) = read_projections(raw)
        grey = richest(tissue_map(subject, "grey"), subject, projection.geometry)
        course = 1 + source_courses(projection, grey).mean(axis=0, dtype=float)
        courses[name] = projection.times, course / course.mean()
    times, course = courses[_SHIFTED]
    courses[_FILTERED] = times, drifter(course, times + projection.start, raw.traces)
    spectra = {name: signal.welch(y, 1 / (t[1] - t[0]), nperseg=len(t) // 2) for name, (t, y) in courses.items()}

    def ratio(above: str, below: str, rate: float) -> float:
        """Of the amplitudes within a fifth of `rate`."""
        powers = [power[np.abs(f / rate - 1) < 0.2].sum() for f, power in (spectra[above], spectra[below])]
        return float(np.sqrt(powers[0] / powers[1]))

    spread = {name: float(y.std()) for name, (_, y) in courses.items()}
    rougher, cleaned = spread[_SHIFTED] / spread[_PLAIN], spread[_FILTERED] / spread[_SHIFTED]
    breath, pulse = (ratio(_SHIFTED, _PLAIN, rate) for rate in (physiology.respiratory_rate, physiology.cardiac_rate))
    left = ratio(_FILTERED, _SHIFTED, physiology.cardiac_rate)
    findings.claim(
        "Echo shifting is less stable: its standard deviation over InI's is above 1", 1.14, rougher, rougher > 1
    )
    findings.claim("Breathing is stronger in it: amplitude over InI's, above 1", "stronger", breath, breath > 1)
    findings.claim("The heartbeat is as strong in it: amplitude over InI's", 1, pulse)
    findings.claim("DRIFTER lowers its standard deviation: after over before, below 1", 0.94, cleaned, cleaned < 1)
    findings.claim("DRIFTER suppresses the heartbeat: amplitude left, under a third", "greatly", left, left < 1 / 3)

    findings.heading("Stability")
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    in_time, in_frequency = figure.subplots(1, 2)
    for name, (t, y) in courses.items():
        in_time.plot(t, y, lw=0.7, label=f"{name}: SD {spread[name]:.1e}")
        in_frequency.semilogy(*spectra[name], lw=0.8)
    in_time.set(xlabel="time (s)", ylabel="signal over its mean", xlim=(0, 20))
    in_frequency.set(xlabel="frequency (Hz)", ylabel="power (1/Hz)", xlim=(0, 5))
    figure.legend(loc="outside upper center", ncols=2)
    findings.figure(figure, "Time courses and spectra of grey matter at rest")
    findings.text(
        f"The minimum-norm estimate averaged over grey matter, for {seconds:g} s at rest. The paper's standard "
        "deviations are 6.3e-3, 7.2e-3 and 6.8e-3. The simulated subject has heartbeat and breathing but no slow "
        "spontaneous activity, so DRIFTER can remove far more of its fluctuation than of a real one's. The tissues "
        "diffuse here, since only through that does InI's crusher weaken the steady state that breathing disturbs."
    )
