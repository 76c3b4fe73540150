"""A motor response that follows the visual one by 700 ms (the paper's Figs. 7 and 8)."""

import numpy as np
from matplotlib.figure import Figure

from spinloop.analysis import Deconvolution, design_matrix, dspm, fit_response
from spinloop.analysis.timing import INDICES
from spinloop.parallel import spans, track
from spinloop.phantoms import Activation, Events, Phantom, Physiology, head32
from spinloop.plots.images import show
from spinloop.recon.inverse import Forward, JointOperator, Projection, read_projections, solve_joint
from spinloop.sequences import design
from spinloop.simulator import simulate
from spinloop.studies.findings import Findings
from spinloop.studies.multi_ini.operators import COUNTS, NAMES
from spinloop.studies.scoring import richest

DELAY, _RUN, _FRAME = 0.7, 2400, 0.1


class Task:
    """A scan with `runs` runs of 240 s for each projection, in which a stimulus comes every 3 to 16 s."""

    def __init__(self, anatomy: Phantom, matrix: int, runs: int, tolerance: float) -> None:
        timeline = design("multi-ini", matrix=matrix, frames=runs * _RUN, rest=6)
        gaps = np.random.default_rng(61).uniform(3, 16, round(timeline.duration / 3))
        self._events = Events(np.cumsum(gaps), 0.5)
        self._subject = anatomy.with_effects(
            Activation("visual", "visual", self._events, -2.0),
            Activation("motor", "motor", self._events, -2.0, DELAY),
            Physiology(),
        )
        self._raw = simulate(timeline, self._subject, head32(), tolerance=tolerance, noise=1, stream=True)
        self.projections = read_projections(self._raw)

    def _deconvolved(self, view: Projection, forward: Forward) -> tuple[np.ndarray, np.ndarray]:
        """The lags, and the response (a, b, coil, lag) in each pixel of each coil."""
        model = Deconvolution(
            design_matrix(
                view.times[run],
                {"task": self._events},
                basis="fir",
                fir_window=(-6, 24),
                fir_step=_FRAME,
                drift_cutoff=7 / 480,
                traces=self._raw.traces,
                trace_offset=view.start,
            )
            for run in spans(view.frames, _RUN)
        )
        for change in track(view.changes(forward), "Deconvolving", len(view.geometry.chunks(view.frames))):
            model.add(change)
        return model.lags, model.responses()["task"]

    def recover(self, findings: Findings) -> None:
        forwards = [view.forward.constrained() for view in self.projections]
        (lags, *_), responses = zip(*map(self._deconvolved, self.projections, forwards), strict=True)
        grid, names = self.projections[0].geometry, ("visual", "motor")
        regions = [richest(self._subject.active[name], self._subject, grid) for name in names]
        figure, rows = Figure(figsize=(11, 9), layout="constrained"), []
        for count, (*pictures, course) in zip(COUNTS, figure.subplots(3, 3), strict=True):
            operator = JointOperator(forwards[:count])
            scores = dspm(solve_joint(operator, responses[:count], "cgs"), lags)
            fits = [fit_response(lags, scores[region].mean(axis=0)) for region in regions]
            differences = [1e3 * (getattr(fits[1], index) - getattr(fits[0], index)) for index in INDICES]
            rows.append((NAMES[count - 1], *differences))
            text = f"Motor after visual by time-to-half (ms), {NAMES[count - 1]}; planted: {DELAY * 1e3:g}"
            findings.claim(text, 700, differences[1])
            peak = scores[..., np.abs(lags - 5.5) < 1].mean(axis=3)
            for axes, name, region, fit in zip(pictures, names, regions, fits, strict=True):
                cut = int(np.argmax(region.sum(axis=(0, 1))))
                drawn = show(axes, peak, grid.affine, 2, cut, cmap="inferno", vmin=0)
                show(axes, np.where(region, 1, np.nan), grid.affine, 2, cut, cmap="cool_r", vmin=0, vmax=1, alpha=0.25)
                axes.set_title(f"{NAMES[count - 1]}: {name}")
                figure.colorbar(drawn, ax=axes, label="dSPM at 5.5 s", shrink=0.8)
                course.plot(lags, scores[region].mean(axis=0), lw=0.7, label=name)
                course.plot(lags, fit(lags), "k", lw=0.5)
            course.set(xlabel="time from the stimulus (s)", ylabel="dSPM")
            course.legend()
        findings.heading("Visual-to-motor delay")
        findings.figure(figure, "dSPM maps with the planted regions tinted, and the regions' responses with their fits")
        findings.table(rows, ("Motor minus visual", *(f"{index} (ms)" for index in INDICES)))
        findings.text(
            "A FIR model of 300 lags with drift and RETROICOR regressors is fitted to each pixel of each coil, and its "
            "coefficients are solved together by CGS. The responses are averaged over the planted regions, which are "
            "tinted. The paper's differences in onset, time-to-half and time-to-peak are 780, 700 and 400 ms."
        )
