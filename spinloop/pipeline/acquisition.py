"""From an experiment to its raw data."""

from dataclasses import dataclass

from spinloop.data.raw import RawData
from spinloop.data.timeline import Timeline
from spinloop.formats.files import PathLike
from spinloop.formats.mrd.file import mrd_size
from spinloop.formats.pulseq import as_timeline, read_seq
from spinloop.phantoms.coils import Coils
from spinloop.phantoms.objects import Phantom
from spinloop.pipeline.catalogue import make_coils, make_subject, usual_setup
from spinloop.pipeline.experiment import Experiment
from spinloop.resources import require_disk
from spinloop.sequences.checks import scanner_of
from spinloop.sequences.registry import fit_protocol, make_protocol
from spinloop.simulator.scan import simulate


@dataclass(frozen=True, eq=False)
class Acquisition:
    """An `experiment` with its defaults filled in, what it names, and `raw` data that is made as it is read."""

    experiment: Experiment
    subject: Phantom
    coils: Coils
    raw: RawData


def make_sequence(experiment: Experiment) -> tuple[Experiment, Timeline]:
    """The sequence, and the experiment with the settings spelt out. Those fitted to the scanner are fitted again."""
    source = experiment.sequence
    if source.protocol is None:
        timeline = read_seq(str(source.file), source.soft_delays)
        return experiment.changed(scanner=experiment.scanner or scanner_of(timeline)), timeline
    usual = make_protocol(source.protocol, **source.settings).usual_scanner
    experiment = experiment.changed(scanner=experiment.scanner or usual)
    found = fit_protocol(source.protocol, experiment.target(), source.settings, source.pulseq_format)
    found.warn()
    settings = found.protocol.model_dump(mode="json", exclude=set(found.adapted))
    return experiment.changed(sequence={"settings": settings}), as_timeline(found.timeline, source.soft_delays)


def acquire(
    experiment: Experiment, timeline: Timeline, output: PathLike | None = None, noise_with_task: float = 0.0
) -> Acquisition:
    """Set up the scan, if its raw data has room at `output`.

    Where the experiment names no noise, a subject with a task gets `noise_with_task`.
    """
    field = experiment.target().field
    phantom, name = usual_setup(timeline)
    phantom, name = experiment.subject.phantom or phantom, experiment.coils or name
    coils = make_coils(name)
    if output is not None:
        require_disk(
            mrd_size(timeline, len(coils.noise_covariance)), output, "Use fewer frames or coils, or another disk."
        )
    subject = make_subject(experiment.subject, timeline, field, experiment.seed)
    options = experiment.simulation
    noise = options.noise if options.noise is not None else noise_with_task if subject.stimuli else 0.0
    raw = simulate(
        timeline,
        subject,
        coils,
        options.engine,
        options.tolerance,
        field=field,
        noise=noise,
        imperfections=experiment.imperfections,
        seed=experiment.seed,
        stream=True,
    )
    return Acquisition(
        experiment.changed(coils=name, subject={"phantom": phantom}, simulation={"noise": noise}), subject, coils, raw
    )
