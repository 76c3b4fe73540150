"""The command line. Heavy modules are imported by the commands, so that `--help` is quick."""

import sys
import tomllib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from spinloop.errors import AccuracyWarning, InputError, InputWarning

if TYPE_CHECKING:
    from spinloop.pipeline import Experiment

app = typer.Typer(
    help="Write, simulate, reconstruct and score Pulseq sequences for fast fMRI. All units are SI.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Pairs = list[str] | None
Output = Annotated[Path, Option("--output", "-o", help="Where to write.")]
Set = Annotated[Pairs, Option("--set", metavar="KEY=VALUE", help="A setting; `spinloop list NAME` shows them.")]
ReconSet = Annotated[Pairs, Option("--recon-set", metavar="KEY=VALUE", help="A setting of the method.")]
SoftDelay = Annotated[Pairs, Option(metavar="NAME=SECONDS", help="A soft delay of the .seq file.")]
ScannerName = Annotated[str | None, Option("--scanner", metavar="NAME|FILE", help="By default siemens-trio.")]
PhantomName = Annotated[str | None, Option("--phantom", metavar="NAME|FILE", help="By default brain, or the paper's.")]
CoilsName = Annotated[str | None, Option("--coils", metavar="NAME|FILE", help="By default head8, or the paper's.")]
VoxelSize = Annotated[float | None, Option(help="Of a built-in phantom, in m. By default half the image's.")]
Noise = Annotated[float | None, Option(help="Thermal noise, where 1 is typical at 3 T.")]
Seed = Annotated[int | None, Option(help="For noise, physiology and jitter.")]
Engine = Annotated[str | None, Option(metavar="auto|pathway|bloch")]
Tolerance = Annotated[float | None, Option(help="The relative error allowed in the signal; by default 1e-3.")]
SeqFile = Annotated[Path | None, Option("--seq", help="The sequence, for raw data that does not carry it.")]
MethodName = Annotated[str | None, Option("--method", metavar="NAME", help="By default the one that suits the file.")]


def _pairs(items: Pairs) -> dict[str, Any]:
    """KEY=VALUE, where a value is as in TOML, but text needs no quotes and a list no brackets."""

    def value(text: str) -> Any:
        try:
            return tomllib.loads(f"v = {text}")["v"]
        except tomllib.TOMLDecodeError:
            return [value(part.strip()) for part in text.split(",")] if "," in text else text

    pairs = [item.partition("=") for item in items or ()]
    for key, mark, _ in pairs:
        if not mark:
            raise InputError(f"'{key}' has no value. Write it as KEY=VALUE.")
    return {key.strip(): value(text.strip()) for key, _, text in pairs}


@contextmanager
def _working() -> Iterator[None]:
    """Progress bars on a terminal, and one line for each warning."""
    from rich.console import Console
    from rich.progress import Progress, TaskID

    from spinloop.parallel import reporting_to

    console = Console(stderr=True)
    bars: dict[str, TaskID] = {}
    said: set[str] = set()

    def advance(stage: str, done: int, total: int) -> None:
        if stage not in bars:
            bars[stage] = progress.add_task(stage)
        progress.update(bars[stage], completed=done, total=total, visible=done < total)

    def say(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in said:
            said.add(str(message))
            console.print(f"Warning: {message}", markup=False, highlight=False, soft_wrap=True)

    with (
        Progress(console=console, transient=True, disable=not console.is_terminal) as progress,
        reporting_to(advance),
        warnings.catch_warnings(),
    ):
        warnings.showwarning = say
        for category in (InputWarning, AccuracyWarning):
            warnings.simplefilter("always", category)
        yield


def _with_scan_options(experiment: "Experiment", options: dict[str, Any]) -> "Experiment":
    return experiment.changed(
        **{key: options[key] for key in ("scanner", "coils", "seed")},
        sequence={"soft_delays": _pairs(options["soft_delay"])},
        subject={key: options[key] for key in ("phantom", "voxel_size")},
        simulation={key: options[key] for key in ("engine", "tolerance", "noise")},
    )


@app.command("list")
def list_(
    name: Annotated[str | None, Argument(help="A protocol or method whose settings to show.")] = None,
) -> None:
    """Show the protocols, phantoms, coils, scanners, methods and studies."""
    from spinloop.pipeline.listing import catalogue, settings_of
    from spinloop.studies.registry import STUDIES

    print(catalogue(STUDIES) if name is None else settings_of(name))


@app.command()
def design(protocol: str, output: Output, settings: Set = None, scanner: ScannerName = None) -> None:
    """Write the .seq file of a protocol."""
    from spinloop.sequences.registry import make_protocol
    from spinloop.sequences.scanners import load_scanner

    with _working():
        record = make_protocol(protocol, **_pairs(settings))
        timeline = record.build(load_scanner(scanner or record.usual_scanner))
        timeline.save(output)
    te, tr = (float(timeline.definitions[key]) * 1e3 for key in ("TE", "TR"))
    print(f"{output}: TE {te:g} ms, TR {tr:g} ms, {timeline.duration:.4g} s in all")


@app.command()
def simulate(
    sequence: Path,
    output: Output,
    phantom: PhantomName = None,
    coils: CoilsName = None,
    seed: Seed = None,
    noise: Noise = None,
    scanner: ScannerName = None,
    voxel_size: VoxelSize = None,
    engine: Engine = None,
    tolerance: Tolerance = None,
    soft_delay: SoftDelay = None,
) -> None:
    """Play a .seq file on a phantom, and write the raw data as ISMRMRD."""
    options = dict(locals())
    from spinloop.formats.mrd import write_mrd
    from spinloop.pipeline.acquisition import acquire, make_sequence
    from spinloop.pipeline.experiment import Experiment, Sequence

    with _working():
        raw = acquire(
            *make_sequence(_with_scan_options(Experiment(sequence=Sequence(file=str(sequence))), options))
        ).raw
        write_mrd(raw, output)
    print(f"{output}: {len(raw.timeline.adc_blocks)} ADCs from {raw.coils} coil(s)")


@app.command()
def recon(
    raw: Path,
    output: Output,
    seq: SeqFile = None,
    method: MethodName = None,
    settings: Set = None,
    keep_phase: Annotated[bool, Option("--complex", help="Keep the phase, where the method has one.")] = False,
) -> None:
    """Reconstruct ISMRMRD or Siemens raw data, and write the image as NIfTI."""
    _reconstruct(raw, output, seq, method, _pairs(settings), keep_phase)


def _reconstruct(
    raw: Path, output: Path, seq: Path | None, name: str | None, settings: dict[str, Any], keep_phase: bool = False
) -> None:
    from spinloop.formats.nifti import check_nifti_name
    from spinloop.formats.scans import read_raw
    from spinloop.pipeline.ghosting import ghost_ratios
    from spinloop.recon.registry import make_method

    check_nifti_name(output)
    with _working():
        data = read_raw(raw, seq)
        method = make_method(name or "auto", data.timeline, **settings)
        plan = method.plan(data)
        (plan.series if keep_phase else plan.series.magnitude()).save(output)
        ghosts = ghost_ratios(data, method, plan)
    print(f"{output}: {plan.layout.volumes} volume(s) by {plan.method}")
    if "gradient_delay" in plan.notes:
        print(f"Estimated gradient delay: {plan.notes['gradient_delay'] * 1e6:.2f} µs")
    if ghosts:
        print(f"Ghost ratio: {ghosts[0]:.1%} before correction, {ghosts[1]:.1%} after")
    if raw.suffix.lower() == ".dat":
        print("The image's axes are the sequence's x, y and z. Orientation set on the scanner is not applied.")


@app.command()
def interpolate(
    source: Annotated[Path, Argument(metavar="IMAGE.nii.gz|RAW")],
    output: Output,
    factor: Annotated[int, Option(help="Voxels for each one, along each axis.")] = 2,
    axes: Annotated[str, Option(help="xy, xyz, or any others of an image's.")] = "xy",
    seq: SeqFile = None,
) -> None:
    """Interpolate an image, or raw data in k-space, by shifted voxels."""
    if not source.name.lower().endswith((".nii", ".nii.gz")):
        if axes not in ("xy", "xyz"):
            raise InputError(f"For raw data the axes are xy (in its plane) or xyz (all encoded ones), not '{axes}'.")
        settings = {"interpolate": factor, "interpolate_axes": "plane" if axes == "xy" else "all"}
        return _reconstruct(source, output, seq, None, settings)
    from spinloop.formats.nifti import read_nifti
    from spinloop.recon.interpolation import interpolated_series

    series = interpolated_series(read_nifti(source), factor, axes)
    series.save(output)
    print(f"{output}: {series.volumes} volume(s), interpolated {factor} times along {axes}")


@app.command()
def run(
    source: Annotated[str, Argument(metavar="PROTOCOL|SCAN.seq|EXPERIMENT.toml")],
    output: Output,
    settings: Set = None,
    scanner: ScannerName = None,
    phantom: PhantomName = None,
    coils: CoilsName = None,
    seed: Seed = None,
    noise: Noise = None,
    voxel_size: VoxelSize = None,
    engine: Engine = None,
    tolerance: Tolerance = None,
    soft_delay: SoftDelay = None,
    method: MethodName = None,
    recon_settings: ReconSet = None,
) -> None:
    """Design, simulate, reconstruct and score, and write all of it with a report into a folder."""
    options = dict(locals())
    from spinloop.pipeline import runner

    with _working():
        experiment = _with_scan_options(runner.as_experiment(source), options).changed(
            sequence={"settings": _pairs(settings)},
            reconstruction={"method": method, "settings": _pairs(recon_settings)},
        )
        metrics = runner.run(experiment, output)
    print(f"NRMSE {metrics['nrmse']:.3g}")
    for name, scores in metrics.get("activation", {}).items():
        if "roc_area" in scores:
            change = f"{scores['percent_change']:.2f}% signal change (true {scores['true_percent_change']:.2f}%)"
            print(f"{name}: {change}, ROC area {scores['roc_area']:.3f}")
    print(f"Report: {output / 'report.html'}")


@app.command()
def study(
    name: str,
    output: Output,
    quick: Annotated[bool, Option("--quick", help="At a size that takes under two minutes.")] = False,
) -> None:
    """Repeat a paper's experiments, and report each claim beside what is measured."""
    from spinloop.report.page import cell
    from spinloop.studies import run_study

    with _working():
        claims = run_study(name, output, quick)
    for claim in claims:
        verdict = "holds" if claim.holds else "differs"
        print(f"{verdict:<8}{claim.claim}. Paper: {cell(claim.paper)}; measured: {cell(claim.measured)}")
    print(f"Report: {output / 'report.html'}")


def main() -> None:
    """Exit status: 0 done, 2 bad input."""
    try:
        app()
    except (InputError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
