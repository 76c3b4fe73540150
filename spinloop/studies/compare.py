"""The five fMRI sequences on one subject, with the same coils, task and scan time."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from spinloop.pipeline.cluster import each
from spinloop.pipeline.experiment import Experiment, Sequence
from spinloop.pipeline.runner import score
from spinloop.report.run import NAMES
from spinloop.report.sweep import interval, with_interval
from spinloop.studies.findings import Findings

REGIONS = ("visual-left", "visual-right", "motor-left", "motor-right")
SCORES = ("roc_area", "sensitivity", "false_positive_rate", "localisation_error", "timing_error", "effect")
_TITLES = NAMES | {"effect": "Measured over true signal change", "timing_error": "Size of the timing error (s)"}
_FOV, _SLAB, _HEIGHT = 0.256, 0.128, 0.008  # m. The slab holds the cerebrum.
# Matrix, s of frames and tolerance. The slowest sequence, at 3.6 s a frame, needs more frames than it has regressors.
_FULL, _QUICK = (64, 120, 3e-3), (16, 90, 1e-2)


def _experiments(matrix: int, seconds: float, tolerance: float) -> dict[str, Experiment]:
    """Each protocol at one voxel size, about as fast as 4 mm allow. Slices have Ernst's angle for grey matter."""
    size = _FOV / matrix
    stack = {"fov": _FOV, "matrix": matrix, "thickness": size, "slices": round(_SLAB / size), "centre": (0, 0, _HEIGHT)}
    stack |= {"te": 0.03, "fat_saturation": True}
    bands = {"multiband": 4, "acceleration": 1, "shift": "caipi", "hadamard": "none", "calibration": 1}
    protocols: dict[str, tuple[dict[str, Any], int]] = {
        "epi": (stack | {"tr": 1.9}, 1),
        "sms": (stack | bands | {"tr": 0.55}, 1),
        "multishot-epi": (stack | {"tr": 1.8, "crusher_duration": 0.002}, 2),
        "es-ini": ({"matrix": matrix, "tr": 0.025, "te": 0.0332}, 1),
        "multi-ini": ({"matrix": matrix, "tr": 0.1, "order": "alternating"}, 3),
    }
    events = {"duration": 1.0, "shortest": 3.0, "mean": 8.0}
    tasks = [{"name": name, "region": name, "jitter": events, "delta_r2_star": -2.0} for name in REGIONS]
    experiments = {}
    for name, (settings, shots) in protocols.items():
        tr = settings["tr"]
        timing = {"frames": round(seconds / (shots * tr)), "dummies": round(8 / tr)}
        ernst = {"flip_deg": round(float(np.degrees(np.arccos(np.exp(-tr / 1.6)))))} if "slices" in settings else {}
        experiments[name] = Experiment(sequence=Sequence(protocol=name, settings=settings | timing | ernst)).changed(
            coils="head32",
            subject={"phantom": "brain-fmri", "voxel_size": size / 2, "diffusion": True, "activation": tasks},
            simulation={"tolerance": tolerance},
        )
    return experiments


def _scores(run: dict[str, Any]) -> dict[str, list[float]]:
    """Each score in each region."""
    regions = [region for region in run["activation"].values() if "roc_area" in region]
    values = {key: [region[key] for region in regions] for key in (*SCORES[:-1], "peak_z")}
    values["timing_error"] = [abs(error) for error in values["timing_error"] if error is not None]
    return values | {"effect": [region["percent_change"] / region["true_percent_change"] for region in regions]}


def study(quick: bool) -> Findings:
    """EPI, SMS, multishot EPI and two kinds of inverse imaging, side by side: detection, localisation and timing."""
    matrix, seconds, tolerance = _QUICK if quick else _FULL
    findings = Findings(
        "Five sequences on one subject",
        f"{'Quick' if quick else 'Full'} size: voxels of {_FOV / matrix * 1e3:g} mm, and {seconds} s of frames after "
        "each sequence's own calibration. No paper makes this comparison, so the column Paper says what its method "
        "leads one to expect. A claim compares two means; where their intervals overlap, another seed may reverse it.",
    )
    experiments = _experiments(matrix, seconds, tolerance)
    runs = each(score, list(experiments.values()), "Sequences")
    table = dict(zip(experiments, map(_scores, runs), strict=True))

    def mean(name: str, key: str) -> float:
        return float(np.mean(table[name][key])) if table[name][key] else np.inf

    for text, key, better, worse, sign in (
        ("SMS detects at least as much as EPI: sensitivity", "sensitivity", "sms", "epi", 1),
        ("EPI localises at least as well as echo-shifted InI: error (m)", "localisation_error", "epi", "es-ini", -1),
        (
            "Three projections localise at least as well as one: error (m)",
            "localisation_error",
            "multi-ini",
            "es-ini",
            -1,
        ),
        ("Echo-shifted InI times at least as well as EPI: error (s)", "timing_error", "es-ini", "epi", -1),
    ):
        measured = " against ".join(with_interval(table[name][key]) for name in (better, worse))
        findings.claim(text, "expected", measured, sign * (mean(better, key) - mean(worse, key)) >= 0)

    findings.heading("Scores")
    figure = Figure(figsize=(11, 6), layout="constrained")
    for axes, key in zip(figure.subplots(2, 3, sharex=True).flat, SCORES, strict=True):
        for place, own in enumerate(table.values()):
            axes.plot([place - 0.15] * len(own[key]), own[key], ".", color="0.6")
            if own[key]:
                axes.errorbar(place, *interval(own[key]), fmt="o", color="C0", capsize=3)
        axes.set_xticks(range(len(table)), list(table), rotation=30, ha="right")
        axes.set_title(_TITLES[key], fontsize=9)
        axes.set_ylabel(key)
    findings.figure(figure, "Each score of each sequence, by region and as a mean with its interval")
    columns = (*SCORES, "peak_z")
    findings.table(
        [
            (name, run["method"], run["frame_time"], run["scan_time"], *(with_interval(own[key]) for key in columns))
            for (name, own), run in zip(table.items(), runs, strict=True)
        ],
        ("Sequence", "Method", "Frame (s)", "Scan (s)", *columns),
    )
    findings.text(
        "The head with diffusion, heartbeat, breathing and typical noise, in the 32-coil helmet. The left and "
        "right visual and motor cortex each respond to their own jittered stimuli of 1 s. Figures are means over "
        "those regions, with 95% intervals. Inverse imaging covers the whole head; the slices cover "
        f"{_SLAB * 1e3:g} mm. "
        "Multishot EPI has the others' voxels here, though its purpose is smaller ones. No distortion is "
        "corrected, and the truth has none."
    )
    return findings
