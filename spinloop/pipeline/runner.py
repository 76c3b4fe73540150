"""One whole experiment: sequence, raw data, image, truth, scores and report."""

import json
import tempfile
import warnings
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from spinloop.data.image import Image, Series
from spinloop.errors import InputError, InputWarning
from spinloop.formats.files import PathLike, filling, write_text
from spinloop.formats.mrd.file import read_mrd, write_mrd
from spinloop.formats.nifti import nifti_writer
from spinloop.pipeline.acquisition import acquire, make_sequence
from spinloop.pipeline.detection import Detection
from spinloop.pipeline.experiment import Experiment, Sequence, located, read_experiment
from spinloop.pipeline.result import Result
from spinloop.plots.activation import Condition
from spinloop.recon.registry import make_method
from spinloop.report.run import RunReport
from spinloop.report.viewer import Preview
from spinloop.sequences.checks import check
from spinloop.simulator.truth import DEFINITION, truth

OUTPUTS = (
    *("report.html", "metrics.json", "experiment.toml", "sequence.seq", "raw.h5"),
    *(f"{name}.nii.gz" for name in ("image", "truth", "tsnr", "t_*", "z_*", "change_*", "true_change_*")),
)


def _maps_in(folder: Path) -> list[Path]:
    """The statistical maps of an earlier run, which must not outlive its scores."""
    try:
        names = list(json.loads((folder / "metrics.json").read_text())["activation"])
    except (OSError, ValueError, KeyError, TypeError):
        return []
    own = {"tsnr.nii.gz", *(f"{kind}_{name}.nii.gz" for kind in ("t", "z", "change", "true_change") for name in names)}
    return [file for file in folder.iterdir() if file.name in own]


def as_experiment(source: Experiment | PathLike) -> Experiment:
    """The experiment of a protocol's name, a .seq file or a TOML file."""
    if isinstance(source, Experiment):
        return source
    path = Path(source)
    if path.suffix.lower() == ".toml":
        return read_experiment(path)
    return Experiment(
        sequence=Sequence(file=str(path)) if path.suffix or path.is_file() else Sequence(protocol=str(source))
    )


def _fill(experiment: Experiment, folder: PathLike, report: bool) -> dict[str, Any]:
    experiment = Experiment(**located(experiment.model_dump(), Path.cwd()))
    experiment, timeline = make_sequence(experiment)
    method = make_method(experiment.reconstruction.method, timeline, **experiment.reconstruction.settings)
    method.check(timeline)
    verdict = check(timeline, experiment.target())
    scan = acquire(experiment, timeline, folder, noise_with_task=1.0)
    experiment = scan.experiment
    with filling(folder, _maps_in(Path(folder))) as scratch:
        write_mrd(scan.raw, scratch / "raw.h5")
        raw, subject, coils = read_mrd(scratch / "raw.h5"), scan.subject, scan.coils
        del scan
        plan = method.plan(raw)
        detection = None
        if plan.layout.frame_time and raw.stimuli:
            try:
                detection = Detection(plan, raw, subject, experiment.analysis)
            except InputError as error:
                warnings.warn(f"No activation is analysed. {error}", InputWarning, stacklevel=2)
        tolerance = experiment.simulation.tolerance
        ideal = truth(plan.layout, subject, coils, geometry=plan.geometry, field=raw.field, tolerance=tolerance)
        preview = Preview(plan.layout.volumes, plan.layout.frame_time, len(raw.stimuli)) if report else None
        first, nrmse = _compare(plan.series, ideal, [detection, preview], scratch if report else None)
        metrics: dict[str, Any] = {
            "nrmse": nrmse,
            "method": plan.method,
            "shape": [*first[0].data.shape, plan.layout.volumes],
            "scan_time": timeline.duration,
            "frame_time": plan.layout.frame_time,
            "failed_checks": [failure.name for failure in verdict.failures],
            "simulation_error": float(raw.notes["estimated_error"]) if "estimated_error" in raw.notes else None,
            **plan.notes,
        }
        conditions = _activation(detection, first[0].affine, scratch, metrics) if detection else {}
        if preview:
            if experiment.sequence.file:
                experiment = experiment.changed(sequence={"file": "sequence.seq"})
            timeline.save(scratch / "sequence.seq")
            experiment.save(scratch / "experiment.toml")
            write_text(scratch / "metrics.json", json.dumps(metrics, indent=2, allow_nan=False) + "\n")
            words = DEFINITION, experiment.toml(), repr(subject)
            RunReport(raw, plan.layout, *first, preview, metrics, conditions, verdict, *words).save(
                scratch / "report.html"
            )
    return metrics


def run(source: Experiment | PathLike, folder: PathLike) -> Result:
    """Run a protocol's name, a .seq file, a TOML file or an `Experiment` into `folder`.

    A subject with a task is scanned with typical noise unless the experiment says otherwise, since statistics
    mean nothing without it.
    """
    return Result(_fill(as_experiment(source), folder, report=True), Path(folder).resolve())


def score(experiment: Experiment) -> dict[str, Any]:
    """Only the scores of `run`. The raw data passes through a temporary folder."""
    with tempfile.TemporaryDirectory(prefix="spinloop-") as folder:
        return _fill(experiment, folder, report=False)


def _compare(
    images: Series, ideal: Series, readers: list[Detection | Preview | None], folder: Path | None
) -> tuple[tuple[Image, Image], float]:
    """Pass image and truth to the `readers` and into `folder`; returns their first volumes and the NRMSE."""
    first: tuple[Image, Image] | None = None
    error_energy = truth_energy = 0.0
    with ExitStack() as stack:
        files = [folder / "image.nii.gz", folder / "truth.nii.gz"] if folder else []
        writers = [stack.enter_context(nifti_writer(file, images.volumes)) for file in files]
        for part, true in zip(images, ideal, strict=True):
            image = replace(part, data=np.abs(part.data))
            for write, own in zip(writers, (image, true), strict=False):
                write(own)
            first = first or (
                Image(image.data[..., 0].copy(), image.affine),
                Image(true.data[..., 0].copy(), true.affine),
            )
            error_energy += float(np.sum((image.data - true.data) ** 2, dtype=float))
            truth_energy += float(np.sum(true.data**2, dtype=float))
            if not truth_energy:
                raise InputError("The sequence excites nothing of the subject. Check the position of its slices.")
            for reader in filter(None, readers):
                reader.add(part.data, true.data)
    assert first is not None
    return first, float(np.sqrt(error_energy / truth_energy))


def _activation(
    detection: Detection, affine: np.ndarray, folder: Path, metrics: dict[str, Any]
) -> dict[str, Condition]:
    """Write the maps, and add the scores to `metrics`."""
    tsnr, conditions = detection.finish()
    Image(tsnr, affine).save(folder / "tsnr.nii.gz")
    metrics["tsnr"] = float(np.median(tsnr[detection.mask]))
    metrics["activation"] = {name: condition.scores for name, condition in conditions.items()}
    for name, condition in conditions.items():
        for kind, values in condition.maps.items():
            Image(values, affine).save(folder / f"{kind}_{name}.nii.gz")
    return conditions
