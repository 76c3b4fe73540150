"""From an experiment to its raw data."""

from dataclasses import dataclass

from spinloop.formats.pulseq import as_timeline, read_seq
from spinloop.formats.raw import RawData
from spinloop.formats.timeline import Timeline
from spinloop.phantoms.coils import Coils
from spinloop.phantoms.objects import Phantom
from spinloop.pipeline.catalogue import make_coils, make_subject, usual_setup
from spinloop.pipeline.experiment import Experiment
from spinloop.sequences.registry import make_protocol
from spinloop.sequences.scanners import DEFAULT_SCANNER, load_scanner
from spinloop.simulator.scan import simulate


@dataclass(frozen=True, eq=False)
class Acquisition:
    """An `experiment` with its defaults filled in, what it names, and `raw` data that is made as it is read."""

    experiment: Experiment
    subject: Phantom
    coils: Coils
    raw: RawData


def make_sequence(experiment: Experiment) -> tuple[Experiment, Timeline]:
    """The sequence, and the experiment with all settings of its protocol spelt out."""
    source = experiment.sequence
    if source.protocol is None:
        return experiment.changed(scanner=experiment.scanner or DEFAULT_SCANNER), read_seq(
            str(source.file), source.soft_delays
        )
    protocol = make_protocol(source.protocol, **source.settings)
    scanner = experiment.scanner or protocol.usual_scanner
    timeline = as_timeline(protocol.build(load_scanner(scanner)), source.soft_delays)
    return experiment.changed(scanner=scanner, sequence={"settings": protocol.model_dump(mode="json")}), timeline


def acquire(experiment: Experiment, timeline: Timeline, noise_with_task: float = 0.0) -> Acquisition:
    """Set up the scan. Where the experiment names no noise, a subject with a task gets `noise_with_task`."""
    field = load_scanner(experiment.scanner or DEFAULT_SCANNER).field
    phantom, name = usual_setup(timeline)
    phantom, name = experiment.subject.phantom or phantom, experiment.coils or name
    coils, subject = make_coils(name), make_subject(experiment.subject, timeline, field, experiment.seed)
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
