"""What `recon` does and prints."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from spinloop.cli.options import protect, working
from spinloop.errors import InputError
from spinloop.formats.nifti import check_nifti_name
from spinloop.formats.scans import read_raw, with_calibration
from spinloop.pipeline.contrasts import Spool, possible_files, save_contrasts
from spinloop.pipeline.ghosting import ghost_ratios
from spinloop.recon.echoes import Contrasts
from spinloop.recon.method import Reconstruction
from spinloop.recon.registry import make_method


def write_image(
    raw: Path,
    output: Path,
    seq: Path | None,
    name: str | None,
    settings: dict[str, Any],
    repeat: int,
    calibration: list[Path],
    *,
    keep_phase: bool = False,
    contrasts: bool = False,
    force: bool = False,
) -> None:
    check_nifti_name(output)
    with working():
        data = with_calibration(read_raw(raw, seq, repeat), calibration)
        method = make_method(name or "auto", data.timeline, **settings)
        plan = method.plan(data)
        if contrasts:
            written = _with_contrasts(plan, output, keep_phase, force)
        else:
            (plan.series if keep_phase else plan.series.magnitude()).save(output)
        ghosts = ghost_ratios(data, method, plan)
    print(f"{output}: {plan.kspace.volumes} volume(s) by {plan.method}")
    if contrasts:
        print(f"Beside it: {', '.join(file.name for file in written)}")
    elif (count := len(plan.kspace.contrasts)) > 1:
        print(f"They hold {count} contrasts. --contrasts writes each alone, and --set contrast=N keeps one.")
    if "gradient_delay" in plan.notes:
        print(f"Estimated gradient delay: {plan.notes['gradient_delay'] * 1e6:.2f} µs")
    if ghosts:
        print(f"Ghost ratio: {ghosts[0]:.1%} before correction, {ghosts[1]:.1%} after")
    if raw.suffix.lower() == ".dat":
        print("The image's axes are the sequence's x, y and z. Orientation set on the scanner is not applied.")


def _with_contrasts(plan: Reconstruction, output: Path, keep_phase: bool, force: bool) -> list[Path]:
    if len(plan.kspace.contrasts) < 2:
        raise InputError(f"The image of {plan.kspace.timeline.name} has one contrast. Leave out --contrasts.")
    for file in possible_files(plan.kspace, output):
        protect(file, force)
    output.parent.mkdir(parents=True, exist_ok=True)
    spool, series = Spool(plan.kspace.volumes, output.parent), plan.series if keep_phase else plan.series.magnitude()
    for part in series:
        spool.add(part.data)
    volumes = spool.volumes()
    parts = (volumes[..., own] for own in plan.geometry.chunks(series.volumes))
    replace(series, affine=part.affine, chunks=lambda: parts).save(output)
    return save_contrasts(Contrasts(plan.kspace, volumes, part.affine), output, keep_phase)
