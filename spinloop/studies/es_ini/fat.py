"""Scalp fat in the brain's image, and the BOLD response under it (the paper's Fig. 12)."""

from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from spinloop.data.events import FAT_SHIFT_PPM, GAMMA
from spinloop.data.raw import InMemory, RawData
from spinloop.phantoms import Activation, Events
from spinloop.plots.images import show
from spinloop.recon.inverse import read_projections
from spinloop.studies.es_ini.size import Size
from spinloop.studies.es_ini.sources import source_courses
from spinloop.studies.findings import Findings
from spinloop.studies.scoring import gathered, richest, tissue_map


def ghost(findings: Findings, size: Size) -> RawData:
    """Returns the scan of the whole head, which has no noise."""
    timeline, subject, matrix = size.design("es-ini", frames=400, dummies=480), size.anatomy, size.matrix
    scalp = replace(subject, tissues=tuple(t for t in subject.tissues if t.name == "fat"))
    lean = replace(subject, tissues=tuple(t for t in subject.tissues if t.name != "fat"))
    lean = lean.with_effects(Activation("visual", "visual", Events(0.5, 0.5), -2.0))
    scans = [size.scan(timeline, part, noise=0) for part in (scalp, lean)]
    parts = scans[0].samples, scans[1].samples, scans[0].samples + scans[1].samples
    fat_raw, lean_raw, whole_raw = (replace(scans[1], source=InMemory(own, timeline.sample_offsets)) for own in parts)
    (fat,), (water,), (whole,) = map(read_projections, (fat_raw, lean_raw, whole_raw))

    grid = whole.geometry
    visual = richest(lean.active["visual"], subject, grid)
    share = fat.reference_image / np.maximum(water.reference_image, 1e-12)
    under = visual & (share >= np.quantile(share[visual], 0.75))
    courses = [source_courses(projection, under).mean(axis=0) for projection in (water, whole)]
    alike, level = float(np.corrcoef(courses)[0, 1]), float(np.median(share[under]))
    gain = float(np.polyfit(courses[0], courses[1], 1)[0])
    # The circular correlation of the fat's image with where the fat is, along the phase-encoded x.
    true = gathered(tissue_map(subject, "fat"), subject, grid)
    overlap = [np.sum(np.roll(true, shift, axis=0) * fat.reference_image) for shift in range(matrix)]
    moved = abs((np.argmax(overlap) + matrix // 2) % matrix - matrix // 2) * grid.voxel_size[0]
    expected = abs(FAT_SHIFT_PPM) * 1e-6 * GAMMA * 3 * float(timeline.definitions["EchoSpacing"]) * grid.fov[0]
    findings.claim(
        "Scalp fat lands on the visual cortex: fat over water there, above 0.1", "bright", level, level > 0.1
    )
    findings.claim("It is a Nyquist ghost: displacement (mm)", 128, moved * 1e3)
    findings.claim(
        "The response under it is normal: correlation with no fat, above 0.95", "normal", alike, alike > 0.95
    )

    findings.heading("Scalp fat")
    figure = Figure(figsize=(11, 3.3), layout="constrained")
    *pictures, course = figure.subplots(1, 4)
    cut, top = int(np.argmax(visual.sum(axis=(0, 1)))), np.percentile(whole.reference_image, 99.9)
    for axes, part, title in zip(pictures, (water, whole, fat), ("Without fat", "With fat", "Fat alone"), strict=True):
        drawn = show(axes, part.reference_image, grid.affine, 2, cut, cmap="gray", vmin=0, vmax=top)
        axes.set_title(title)
    figure.colorbar(drawn, ax=pictures[2], label="relaxed water", shrink=0.7)
    for values, label in zip(courses, ("without fat", "with fat"), strict=True):
        course.plot(whole.times, 100 * values, label=label)
    course.set(xlabel="time (s)", ylabel="estimated change (%)")
    course.legend()
    findings.figure(figure, "The reference with and without fat, and the response under the fat")
    findings.text(
        f"Without noise or physiology. Fat moves by {moved * 1e3:.0f} mm along the phase axis, to the nearest voxel; "
        f"its chemical shift and the echo spacing predict {expected * 1e3:.0f} mm. The response is that of the quarter "
        f"of the visual cortex with most fat on it, where fat changes its size by a factor of {gain:.2f}."
    )
    return whole_raw
