"""One whole experiment: sequence, raw data, image, truth, scores and report."""

import json
import os
import shutil
import tempfile
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from spinloop.data.image import Image, Series
from spinloop.errors import InputError
from spinloop.formats.files import PathLike, filling, write_text
from spinloop.formats.mrd.file import read_mrd, write_mrd
from spinloop.formats.nifti import nifti_writer
from spinloop.pipeline.acquisition import acquire, is_sequence, make_sequence
from spinloop.pipeline.activation import Analyses
from spinloop.pipeline.experiment import Experiment, Sequence, located, read_experiment
from spinloop.pipeline.frames import frames_to_discard
from spinloop.pipeline.judging import Judged
from spinloop.pipeline.result import Result
from spinloop.recon.registry import make_method
from spinloop.report.run import RunReport
from spinloop.report.viewer import Preview
from spinloop.sequences.checks import check
from spinloop.simulator.fully_sampled import DEFINITION as REFERENCE
from spinloop.simulator.fully_sampled import fully_sampled
from spinloop.simulator.truth import DEFINITION, truth

OUTPUTS = (
    *("report.html", "metrics.json", "experiment.toml", "sequence.seq", "calibration_[0-9]*.seq", "raw.h5"),
    *(f"{name}.nii.gz" for name in ("image", "image_*", "truth", "tsnr", "t_*", "z_*", "change_*", "true_change_*")),
)


def _maps_in(folder: Path) -> list[Path]:
    """The maps and series of an earlier run, which must not outlive its scores."""
    try:
        metrics = json.loads((folder / "metrics.json").read_text())
        names, contrasts = list(metrics.get("activation", ())), list(metrics.get("contrasts", ()))
    except (OSError, ValueError, AttributeError, TypeError):
        return []
    own = {f"{kind}_{name}" for kind in ("t", "z", "change", "true_change") for name in names}
    own |= {"tsnr"} if "activation" in metrics else set()
    own |= {f"image_{name}" for name in (*contrasts, "t2star") if contrasts}
    return [file for file in folder.iterdir() if file.name in {f"{name}.nii.gz" for name in own}]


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
    scan = acquire(experiment, timeline, folder, noise_with_task=1.0, check=method.check_scan)
    experiment, verdict = scan.experiment, check(timeline, experiment.target())
    with filling(folder, _maps_in(Path(folder))) as scratch:
        write_mrd(scan.raw, scratch / "raw.h5")
        raw, subject, coils = read_mrd(scratch / "raw.h5"), scan.subject, scan.coils
        del scan
        plan = method.plan(raw)
        kspace, grid, tolerance = plan.kspace, plan.geometry, experiment.simulation.tolerance
        discard = frames_to_discard(kspace, experiment.analysis.discard)
        analyses = Analyses(plan, subject, experiment.analysis, discard, scratch, report)
        judged = Judged(kspace, discard, bool(subject.motion or experiment.imperfections.drift))
        reference = fully_sampled(
            kspace,
            subject,
            coils,
            judged.volumes,
            geometry=grid,
            field=raw.field,
            undistorted=plan.undistorted,
            tolerance=tolerance,
        )
        ideal = truth(kspace, subject, coils, geometry=grid, field=raw.field, tolerance=tolerance)
        preview = Preview(kspace.volumes, kspace.frame_time, len(raw.stimuli)) if report else None
        first, nrmse = _compare(plan.series, ideal, [analyses, judged, preview], scratch if report else None)
        scores, conditions = analyses.finish(first[0].affine)
        metrics: dict[str, Any] = {
            "reconstruction_error": judged.error(reference),
            "nrmse": nrmse,
            "method": plan.method,
            "shape": [*first[0].data.shape, kspace.volumes],
            "scan_time": timeline.duration,
            "frame_time": kspace.frame_time,
            "failed_checks": [failure.name for failure in verdict.failures],
            "simulation_error": float(raw.notes["estimated_error"]) if "estimated_error" in raw.notes else None,
            **plan.notes,
            **scores,
        }
        if preview:
            experiment = _with_own_files(experiment, scratch)
            timeline.save(scratch / "sequence.seq")
            experiment.save(scratch / "experiment.toml")
            write_text(scratch / "metrics.json", json.dumps(metrics, indent=2, allow_nan=False) + "\n")
            words = DEFINITION, REFERENCE, experiment.toml(), repr(subject)
            pairs = first, judged.first(reference)
            RunReport(raw, kspace, *pairs, preview, metrics, conditions, verdict, *words).save(scratch / "report.html")
    return metrics


def _with_own_files(experiment: Experiment, folder: Path) -> Experiment:
    """The experiment with its sequences named as they are in `folder`, into which the calibration's are copied."""
    names = list(experiment.sequence.calibration)
    for number, file in enumerate(names):
        if is_sequence(file):
            names[number] = f"calibration_{number + 1}.seq"
            shutil.copyfile(file, folder / names[number])
    return experiment.changed(sequence={"file": experiment.sequence.file and "sequence.seq", "calibration": names})


def run(
    source: Experiment | PathLike,
    folder: PathLike,
    *,
    repeat: int | None = None,
    calibration: PathLike | Iterable[PathLike] | None = None,
) -> Result:
    """Run `source`, which is a protocol's name, a .seq file, a TOML file or an `Experiment`, into `folder`.

    `repeat` is how often the console plays the file, and `calibration` names .seq files that are played on the same
    subject, or their scans. Both replace the experiment's own. A subject with a task is scanned with typical noise
    unless the experiment says otherwise, since statistics mean nothing without it.
    """
    files = [calibration] if isinstance(calibration, str | os.PathLike) else calibration
    played = {"repeat": repeat, "calibration": None if files is None else list(map(str, files))}
    return Result(_fill(as_experiment(source).changed(sequence=played), folder, report=True), Path(folder).resolve())


def score(experiment: Experiment) -> dict[str, Any]:
    """Only the scores of `run`. The raw data passes through a temporary folder."""
    with tempfile.TemporaryDirectory(prefix="spinloop-") as folder:
        return _fill(experiment, folder, report=False)


def _compare(
    images: Series, ideal: Series, readers: list[Analyses | Judged | Preview | None], folder: Path | None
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
