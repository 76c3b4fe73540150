"""Bayesian mSPECS with CAIPI and VAT: Xu and Rowe."""

from dataclasses import astuple
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from spinloop.pipeline.cluster import each
from spinloop.studies.findings import Findings
from spinloop.studies.mspecs.image_domain import modelled
from spinloop.studies.mspecs.played import blur, noise_level, played
from spinloop.studies.mspecs.setting import ACTIVE, BANDS, SHIFTS, Score, Setting

_Results = dict[tuple[str, int], dict[str, tuple[Score, np.ndarray]]]
_HEADER = (
    *("Multiband", "Shift", "SNR", "g", "CNR", "z", "Posterior variance", "Effect recovered"),
    *("Leakage", "Leakage in a frame", "False positives"),
)


def _claims(findings: Findings, name: str, results: _Results) -> None:
    def table(quantity: str) -> np.ndarray:
        return np.array([[getattr(results[s, b]["mspecs"][0], quantity) for b in BANDS] for s in SHIFTS])

    # The measured CNR of a small region is too noisy to rank by; effect times SNR is its expectation up to a factor.
    cnr, effect = table("effect") * table("snr"), table("effect").mean(axis=0)
    means = (cnr / cnr.mean(axis=0)).mean(axis=1)
    for text, paper, index in (("best", "vat", np.argmax(means)), ("worst", "caipi", np.argmin(means))):
        measured = f"{SHIFTS[index]} ({means[index] - 1:+.0%})"
        findings.claim(f"{name}: the {text} expected CNR, against the mean", paper, measured, SHIFTS[index] == paper)
    rise, fall = table("snr")[2, -1] / table("snr")[2, 0], cnr[:, -1] / cnr[:, 0]
    findings.claim(f"{name}: SNR with VAT, multiband 8 over 2", "above 1", rise, rise > 1)
    ratios = ", ".join(f"{shift} {ratio:.2f}" for shift, ratio in zip(SHIFTS, fall, strict=True))
    findings.claim(f"{name}: expected CNR, multiband 8 over 2", "all below 1", ratios, fall.max() < 1)
    g = table("g")[1, -1] / table("g")[2, -1]
    findings.claim(f"{name}: g at multiband 8, CAIPI over VAT", "above 1", g, g > 1)
    shares = ", ".join(f"{own:.2f}" for own in effect)
    findings.text(f"At multiband 2, 4 and 8, mSPECS keeps {shares} of the true effect.")


def _section(findings: Findings, name: str, results: _Results, setting: Setting) -> None:
    methods = list(results["none", 2])
    findings.heading(name)
    _claims(findings, name, results)
    figure = Figure(figsize=(11, 2.6 * len(methods)), layout="constrained")
    grid = figure.subplots(len(methods), len(SHIFTS), sharex=True, sharey=True)
    for row, method in zip(grid, methods, strict=True):
        for axes, shift in zip(row, SHIFTS, strict=True):
            z = np.where(setting.brain, results[shift, 2][method][1], np.nan)[ACTIVE]
            drawn = axes.imshow(z.T, origin="lower", extent=(-120, 120, -120, 120), cmap="RdBu_r", vmin=-5, vmax=5)
            axes.contour(setting.region.T, [0.5], origin="lower", extent=(-120, 120, -120, 120), colors="k")
            axes.set(title=f"{method}, {shift}", xlabel="x (mm)", ylabel="y (mm)")
            axes.label_outer()
    figure.colorbar(drawn, ax=grid, label="z", shrink=0.6)
    findings.figure(figure, "z maps of the active slice at multiband 2, with the true region")
    findings.text("At the paper's CNR, the region takes hundreds of frames to stand out from the noise.")
    for method in methods:
        rows = [(bands, shift, *astuple(results[shift, bands][method][0])) for bands in BANDS for shift in SHIFTS]
        findings.text(f"{method}:")
        findings.table(
            [
                ["" if value is None else round(value, 3) if isinstance(value, float) else value for value in row]
                for row in rows
            ],
            _HEADER,
        )


def study(quick: bool) -> Findings:
    """mSPECS: four shifts by three multiband factors, in the paper's model and as a sequence, beside other methods."""
    setting = Setting(32, 60, 6, 1e-2) if quick else Setting(96, 490, 40, 3e-3)
    findings = Findings(
        "Bayesian mSPECS with CAIPI and VAT (Xu and Rowe)",
        f"{'Quick' if quick else 'Full'} size: {setting.matrix}², {setting.frames} frames and {setting.calibration} "
        "calibration frames, with 8 slices, 8 coils, R = 2, an SNR of 50 and a CNR of 0.5.",
    )
    findings.text(
        "SNR, g (the median of the paper's √Ns SNRfull / (√R SNR)) and the posterior variance (over the noise variance "
        "of a fully sampled image) are of the brain in the active slice. CNR, z and the effect are of the region. "
        "Leakage is the error of the noise-free response in the other slices over the true response, in the mean of a "
        "cycle of patterns and in single frames. False positives are the share of those slices' brain above z = 1.645, "
        "of which 0.05 is chance. Whatever changes from pattern to pattern counts as noise, which makes the test "
        "cautious. The expected CNR is the effect recovered times the SNR."
    )
    cases, noise = [(shift, bands) for bands in BANDS for shift in SHIFTS], noise_level(setting)
    for name, scores in (
        ("Image domain", partial(modelled, setting)),
        ("As a sequence", partial(played, setting, *noise)),
    ):
        _section(findings, name, dict(zip(cases, each(scores, cases, name), strict=True)), setting)
    tilts = (0.0, 1.0, 2.0, 3.0)
    widths = blur(tilts)
    findings.heading("What VAT costs")
    findings.table(zip(tilts, widths.tolist(), strict=True), ("Gz / Gx", "Width of a point along x (voxels)"))
    findings.text("The slice is as thick as a voxel is wide. The study above has a tilt of 1.")
    return findings
