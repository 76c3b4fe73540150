"""The report of one run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from spinloop.data.image import Image
from spinloop.formats.files import PathLike
from spinloop.kspace.record import KSpace
from spinloop.plots.activation import Condition, activation_maps, course_and_roc
from spinloop.plots.images import comparison
from spinloop.plots.scan import central_shot, k_space, sequence_diagram
from spinloop.report.page import Page
from spinloop.report.viewer import Preview
from spinloop.sequences.checks.verdict import CAUTION, HEADER, Verdict

NAMES = {
    "reconstruction_error": "Reconstruction error against full sampling",
    "nrmse": "NRMSE against the truth, all frames",
    "scale": "Factor from the image's units to relaxed water",
    "coverage": "Share of the object that is scored",
    "method": "Reconstruction",
    "shape": "Voxels and frames",
    "scan_time": "Scan time (s)",
    "frame_time": "Time per frame (s)",
    "simulation_error": "Estimated error of the simulated signal",
    "gradient_delay": "Estimated gradient delay (s)",
    "analysed": "Series that is analysed",
    "discarded": "First frames left out of the analysis",
    "tsnr": "Median tSNR in the object",
    "noise_model": "Noise model",
    "framewise_displacement": "Mean framewise displacement (m)",
    "true_framewise_displacement": "The same in the true motion (m)",
    "realignment_error": "Mean displacement between the found and the true pose (m)",
    "z_threshold": "Threshold on z",
    "detected_voxels": "Voxels detected",
    "active_voxels": "Voxels truly active",
    "false_positive_rate": "False-positive rate outside the true activation, at that threshold",
    "nominal_false_positive_rate": "Its nominal value",
    "uncorrected_false_positive_rate": "False-positive rate at z > 3.09, nominally 0.001",
    "sensitivity": "Fraction of active voxels detected",
    "roc_area": "Area under the ROC curve",
    "percent_change": "Signal change in the active voxels (%)",
    "true_percent_change": "The same in the truth (%)",
    "peak_z": "Largest z",
    "cnr": "Median CNR in the active voxels",
    "localisation_error": "From the strongest voxels to the planted ones (m)",
    "timing_error": "Delay of the response against the truth's (s)",
}


def _by_contrast(contrasts: dict[str, Any]) -> list[tuple]:
    keys = "percent_change", "true_percent_change", "roc_area"
    return [
        (name, own["te"], own.get("tsnr"), condition, *map(scores.get, keys))
        for name, own in contrasts.items()
        for condition, scores in (own.get("activation") or {None: {}}).items()
    ]


def side_by_side(page: Page, scores: Mapping[str, Any], ours: Mapping[str, Any] | None) -> None:
    """A table of the `scores` that have a name, and of spinloop's own beside them."""
    shown = [
        {**own, "shape": " × ".join(map(str, own["shape"]))} if "shape" in own else own for own in (scores, ours) if own
    ]
    keys = [key for key in NAMES if any(own.get(key) is not None for own in shown)]
    page.table(
        [(NAMES[key], *(own.get(key) for own in shown)) for key in keys], ("", "Yours", "spinloop's") if ours else ()
    )


@dataclass(frozen=True, eq=False)
class Shown:
    """`first` holds the first volume and its truth, and `judged` a volume and its fully sampled reference."""

    first: tuple[Image, Image]
    judged: tuple[Image, Image]
    preview: Preview | None
    conditions: dict[str, Condition]


@dataclass(frozen=True, eq=False)
class RunReport:
    """An image that was made elsewhere has spinloop's own `beside` it, with its scores, and `notes` on top."""

    kspace: KSpace
    shown: Shown
    metrics: dict[str, Any]
    verdict: Verdict
    truth_definition: str
    reference_definition: str
    settings: str
    subject: str
    beside: tuple[Shown, dict[str, Any]] | None = None
    notes: Sequence[str] = ()

    def save(self, path: PathLike) -> None:
        raw, shown, conditions = self.kspace.raw, self.shown, self.shown.conditions
        ours, our_scores = self.beside or (None, {})
        done = "your reconstruction, scored" if ours else "simulated, reconstructed and scored"
        page = Page(f"{raw.timeline.name}: {done}")
        for note in self.notes:
            page.text(note)
        side_by_side(page, self.metrics, our_scores)
        page.heading("Image")
        image, truth = shown.first
        page.figure(
            comparison(*shown.judged[::-1], name="Fully sampled"), "The fully sampled image beside the reconstruction"
        )
        if ours:
            page.figure(comparison(*ours.judged[::-1], name="Fully sampled"), "The same for spinloop's reconstruction")
        page.text(self.reference_definition)
        page.figure(comparison(truth, image), "Truth, image and their difference in the first frame")
        page.text(self.truth_definition)
        if contrasts := self.metrics.get("contrasts"):
            page.heading("Contrasts")
            page.table(
                _by_contrast(contrasts), ("series", "TE (s)", "tSNR", "condition", "change (%)", "true (%)", "ROC area")
            )
        page.heading("Explore")
        assert shown.preview is not None
        shown.preview.add_to(page, image, conditions)
        for name, condition in conditions.items():
            page.heading(f"Activation: {name}")
            page.figure(activation_maps(condition, image), f"True and detected activation of {name}")
            if condition.courses:
                page.figure(course_and_roc(condition), f"Time course and ROC curve of {name}")
            side_by_side(page, condition.scores, our_scores.get("activation", {}).get(name))
        if conditions:
            page.text(
                "The true change is the same model fitted to the truth. Planted voxels with at least half the largest "
                "true change are active. The others are quiet, except for those within two voxels of a planted one "
                "that have over a twentieth of that change; they are not judged."
            )
        page.heading("Sequence")
        page.figure(sequence_diagram(raw.timeline, *central_shot(self.kspace)), "Sequence diagram of one shot")
        page.figure(k_space(raw, self.kspace), "Trajectory and k-space of one image")
        page.heading("Checks")
        page.text(f"{self.verdict.summary} {CAUTION}")
        page.table([check.row() for check in self.verdict.checks], HEADER)
        page.heading("Settings")
        page.text(f"Subject: {self.subject}.")
        page.code(self.settings)
        page.save(path)
