"""One whole experiment: sequence, raw data, image, truth, scores and report."""

import os
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from spinloop.data import PathLike
from spinloop.data.image import Image, Series
from spinloop.data.raw import RawData
from spinloop.errors import InputError
from spinloop.experiment.acquisition import Setup, set_up
from spinloop.experiment.doubts import warn_of_idle_analysis
from spinloop.experiment.inputs import RECORD, RUN, check_inputs, keeps_experiment, with_copies
from spinloop.experiment.settings import EXAM, Experiment, Sequence, files_of, located, read_experiment
from spinloop.formats.folders import filling
from spinloop.formats.mrd.file import read_mrd, write_mrd
from spinloop.formats.nifti import nifti_writer
from spinloop.formats.outputs import claiming, scratch_folder, write_text
from spinloop.formats.series import is_series
from spinloop.formats.sidecar import write_json
from spinloop.kspace.record import KSpace
from spinloop.parallel import behind, track
from spinloop.pipeline.anatomy import unit_maps
from spinloop.pipeline.bids_export import Dataset, Export, check_dataset, dataset_for
from spinloop.pipeline.evaluation import Evaluation, Reader
from spinloop.pipeline.ground_truth import Scanned, save_truth
from spinloop.pipeline.result import Result
from spinloop.recon.method import Method
from spinloop.recon.registry import make_method
from spinloop.report.run import RunReport
from spinloop.scoring.frames import frames_to_discard
from spinloop.scoring.model import check_analysis
from spinloop.scoring.records import as_table
from spinloop.sequences.checks import check
from spinloop.sequences.registry import PROTOCOLS
from spinloop.simulator.scan import graphs_of, needs_no_file

_OUTPUTS = (
    "report.html",
    "metrics.json",
    "sequence.seq",
    "raw.h5",
    "image.nii.gz",
    "image.json",
    "truth.nii.gz",
    "truth_complex.nii.gz",
    "coil_maps.nii.gz",
    "brain_mask.nii.gz",
)
_MAPS = ("t", "z", "change", "true_change")


def as_experiment(source: Experiment | PathLike) -> Experiment:
    """The experiment of a protocol's name, a BIDS series, a .seq file, a TOML file or an exam's folder."""
    if isinstance(source, Experiment):
        return source
    path = Path(source)
    # A protocol's name stays one, even if an earlier run left a folder of that name.
    if path.suffix.lower() == ".toml" or (path.is_dir() and (str(source) not in PROTOCOLS or (path / EXAM).is_file())):
        return read_experiment(path)
    is_file = (path.suffix or path.is_file()) and not is_series(path)
    return Experiment(sequence=Sequence(file=str(path)) if is_file else Sequence(protocol=str(source)))


class _Files:
    """Writes image.nii.gz and truth.nii.gz as their chunks come."""

    def __init__(self, stack: ExitStack, folder: Path, series: Series, grid: Image) -> None:
        self._like = replace(grid, frame_time=series.frame_time, parameters=series.parameters)
        self._writers = [
            stack.enter_context(nifti_writer(folder / f"{name}.nii.gz", series.volumes)) for name in ("image", "truth")
        ]
        self._write_behind = stack.enter_context(behind(self._write))

    def add(self, image: np.ndarray, truth: np.ndarray) -> None:
        self._write_behind(image, truth)

    def _write(self, image: np.ndarray, truth: np.ndarray) -> None:
        self._writers[0](replace(self._like, data=np.abs(image)))
        self._writers[1](replace(self._like, data=truth, parameters=None))


def prepare(experiment: Experiment, folder: Path) -> Setup:
    """All of a run that comes before the simulation, so that a fault in any setting is told at once."""

    def check_scan(raw: RawData) -> None:
        _method(experiment, raw).check_scan(raw)

    experiment = Experiment(**located(experiment.model_dump(), Path.cwd()))
    check_inputs(experiment, folder, _OUTPUTS)
    setup = set_up(experiment, folder, usual_noise=1.0, check=check_scan)
    check_analysis(experiment.analysis, KSpace(setup.announced))
    if experiment.analysis.data == "complex" and setup.subject.stimuli:
        _require_phase(setup, "analyse the magnitude")
    warn_of_idle_analysis(experiment.analysis, setup.subject)
    return setup


def _method(experiment: Experiment, raw: RawData) -> Method:
    return make_method(experiment.reconstruction.method, raw.timeline, **experiment.reconstruction.settings)


def _require_phase(setup: Setup, alternative: str) -> None:
    if not _method(setup.experiment, setup.announced).may_keep_phase(setup.announced):
        raise InputError(f"This reconstruction keeps no phase. Use the method sense, or {alternative}.")


def _scanned(setup: Setup, file: Path, keep_raw: bool) -> tuple[Evaluation, Series]:
    """Simulate the scan. Returns how its images are scored, and the true series.

    The raw data goes into `file` if it is to be kept, or if it would take long to make again.
    """
    raw, experiment = setup.scan(), setup.experiment
    if in_file := keep_raw or not needs_no_file(raw):
        write_mrd(raw, file)
    graphs = graphs_of(raw)
    if in_file:  # This frees the engine's memory. The timeline has been sorted already.
        raw = replace(read_mrd(file), timeline=setup.announced.timeline)
    plan = _method(experiment, raw).plan(raw)
    discard = frames_to_discard(plan.kspace, experiment.analysis.discard)
    scanned = Scanned(experiment, setup.subject, setup.coils, plan, graphs)
    known, verdict = scanned.ground_truth(discard), check(raw.timeline, experiment.target())
    return Evaluation(plan, known, verdict, setup.coils, experiment.analysis, discard), scanned.true_series()


def _save_for_other_methods(evaluation: Evaluation, first_truth: np.ndarray, folder: Path) -> None:
    known = evaluation.truth
    maps = {
        "truth_complex": first_truth,
        "coil_maps": unit_maps(evaluation.sensitivities),
        "brain_mask": known.brain.astype(np.float32),
    }
    for name, values in (maps | ({} if known.lesions is None else {"lesions": known.lesions})).items():
        Image(values, evaluation.plan.grid.affine).save(folder / f"{name}.nii.gz")


def write_run(
    setup: Setup, folder: Path, dataset: Dataset | None = None, keep_raw: bool = True, users_experiment: bool = False
) -> RunReport:
    """Scan, reconstruct and score into `folder`, in place of an earlier run. The `users_experiment` stays there."""
    timeline, conditions = setup.announced.timeline, setup.subject.stimuli
    maps = [f"{kind}_{name}" for kind in _MAPS for name in conditions]
    maps += ["tsnr"] if conditions or setup.subject.traces else []
    kept = [*files_of(setup.experiment), *([folder / "experiment.toml"] if users_experiment else [])]
    with filling(folder, RUN, [*_OUTPUTS, *(f"{name}.nii.gz" for name in maps)], kept) as scratch, ExitStack() as bids:
        exported = bids.enter_context(dataset.filling(setup)) if dataset else None
        carried = with_copies(setup.experiment, scratch)
        for name in (RECORD,) if users_experiment else (RECORD, "experiment.toml"):
            write_text(scratch / name, carried.toml())
        if not setup.experiment.sequence.file:
            timeline.save(scratch / "sequence.seq")
        if exported and exported.keep_phase:
            _require_phase(setup, "leave out --complex")
        evaluation, truth = _scanned(setup, scratch / "raw.h5", keep_raw)
        plan, series = evaluation.plan, evaluation.plan.series
        with ExitStack() as files:
            export = Export(exported, setup, evaluation, files) if exported else None
            readers: list[Reader] = [_Files(files, scratch, series, plan.grid), *filter(None, [export])]
            scored = evaluation.score(series, truth, scratch, preview=True, keep_series=True, readers=readers)
        scored.save_maps(scratch)
        _save_for_other_methods(evaluation, scored.first_truth, scratch)
        save_truth(evaluation.truth, scratch)
        if export:
            export.finish(scored)
        write_json(scratch / "metrics.json", as_table(scored.scores))
        report = evaluation.report(scored, carried.toml())
        for name in track(["report.html"], "Writing the report", 1):
            report.save(scratch / name)
        if not keep_raw:
            (scratch / "raw.h5").unlink(missing_ok=True)
    return report


def run(
    source: Experiment | PathLike,
    folder: PathLike,
    *,
    repeat: int | None = None,
    calibration: PathLike | Iterable[PathLike] | None = None,
    bids: PathLike | None = None,
    keep_phase: bool = False,
) -> Result:
    """Design, simulate, reconstruct and score an experiment, and write its report.

    A person, a subject with a task and any scan at low field have the real thermal noise unless the experiment says
    otherwise, since their scores mean nothing without it.

    Args:
        source: A protocol's name, a BIDS series, a .seq file, an exam's folder, a TOML file or an `Experiment`.
        folder: Where the sequence, the raw data, the images, metrics.json and report.html go.
        repeat: How often the console plays the file; by default as the experiment says.
        calibration: .seq files that are played on the same subject, or their scans. They replace the experiment's own.
        bids: A folder that also gets the run as a BIDS dataset.
        keep_phase: Whether that dataset gets the phase too. It always does if the analysis is complex.

    Returns:
        The scores of metrics.json by name, with the `image`, the `truth` and the `folder`.
    """
    files = [calibration] if isinstance(calibration, str | os.PathLike) else calibration
    played = {"repeat": repeat, "calibration": None if files is None else list(map(str, files))}
    origin = None if isinstance(source, Experiment) else Path(source)
    dataset = dataset_for(bids, keep_phase)
    return run_into(as_experiment(source).changed(sequence=played), Path(folder), origin, dataset)


def run_into(experiment: Experiment, folder: Path, source: Path | None, dataset: Dataset | None = None) -> Result:
    """`run` for an `experiment` that may have been read from the file `source`."""
    experiment = Experiment(**located(experiment.model_dump(), Path.cwd()))
    if dataset:
        check_dataset(dataset.folder, folder)
    with claiming(folder, folder=True):
        users_experiment = keeps_experiment(experiment, folder, source)
        report = write_run(prepare(experiment, folder), folder, dataset, users_experiment=users_experiment)
    return Result(as_table(report.scores), folder.resolve())


def score(experiment: Experiment) -> dict[str, Any]:
    """Only the scores of `run`."""
    with scratch_folder() as folder:
        evaluation, truth = _scanned(prepare(experiment, folder), folder / "raw.h5", keep_raw=False)
        return as_table(evaluation.score(evaluation.plan.series, truth, folder).scores)
