"""The rat: stability (the paper's Table 1), whisker stimulation at two resolutions, and blood volume (Fig. 4)."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from spinloop.analysis import correlation_map, design_matrix, fit_glm, rcbv
from spinloop.formats import Image, RawData
from spinloop.kspace.record import KSpace
from spinloop.kspace.trajectory import task_start
from spinloop.phantoms import Activation, ContrastAgent, Events, Phantom, rat_head, rat_loop
from spinloop.phantoms.regions import REGIONS, region_map
from spinloop.pipeline.catalogue import RAT_PHYSIOLOGY
from spinloop.plots.images import show
from spinloop.recon import reconstruct
from spinloop.sequences import design
from spinloop.simulator import Imperfections, simulate
from spinloop.studies.findings import Findings
from spinloop.studies.scoring import gathered, tissue_map

SCANNER = Imperfections(gradient_delay=(2e-6, 2e-6, 0), odd_even_phase=0.05, shot_phase=0.03)
LOW: dict = {"fov": 0.035, "matrix": 64, "k_space": "full"}
_REGULAR: dict = LOW | {"shots": 1, "tr": 2, "reference": "internal", "navigators": False}
_COLUMN = 3e-4  # m, about one whisker's.
_PLACES = {"cortex, left": (-0.004, 0.003), "cortex, right": (0.004, 0.003), "thalamus": (0.0, -0.001)}
_RELAXIVITY = 600.0  # 1/s in pure blood.
_BOLD = -25.0  # 1/s of R2* for a blood volume of 1.


def _rat(pixel: float, quick: bool) -> Phantom:
    return rat_head((pixel / 2, pixel / 2, 0.001 if quick else 0.0005), z_range=(-0.0018, 0.0018))


def _scan(subject: Phantom, noise: float = 1.0, seed: int = 0, **settings: Any) -> RawData:
    timeline = design("multishot-epi", "small-bore", preset="rat", **settings)
    return simulate(timeline, subject, rat_loop(), tolerance=3e-3, noise=noise, imperfections=SCANNER, seed=seed)


def stability(findings: Findings, quick: bool) -> None:
    still, frames = _rat(0.035 / 64, quick), 50 if quick else 100
    cases: dict[str, dict] = {
        "regular, 1 shot": _REGULAR,
        "1 shot": {"shots": 1, "tr": 2},
        "2 shots": {"shots": 2},
        "4 shots": {"shots": 4},
    }
    table = {}
    for name, settings in cases.items():
        settings = LOW | settings | {"te": 0.029, "frames": frames}
        raw = _scan(still.with_effects(RAT_PHYSIOLOGY), **settings)
        images = {name: reconstruct(raw)}
        if settings["shots"] > 1:
            images[f"{name}, navigators off"] = reconstruct(raw, navigators=False)
        if not quick:
            images[f"{name}, no physiology"] = reconstruct(_scan(still, **settings))
        for row, image in images.items():
            spread = 100 * image.data.std(axis=3, ddof=1) / image.data.mean(axis=3)
            boxes = [
                np.abs(image.positions()[..., :2] - place).max(axis=3) < 1.5 * image.voxel_size[0]
                for place in _PLACES.values()
            ]
            table[row] = np.array([spread[box].mean() for box in boxes])
    regular = table["regular, 1 shot"]
    findings.claim(
        "SD over mean in the cortex, one phase-encoded shot over regular EPI",
        1.0,
        table["1 shot"][:2].mean() / regular[:2].mean(),
    )
    findings.claim("The same for two shots", 0.84, table["2 shots"][:2].mean() / regular[:2].mean())
    findings.claim("The same for four shots in the thalamus", 0.79, table["4 shots"][2] / regular[2])
    helped = [table[name].mean() / table[f"{name}, navigators off"].mean() for name in ("2 shots", "4 shots")]
    findings.claim(
        "Navigators steady two and four shots: SD with over without",
        "lower",
        f"{helped[0]:.2f}, {helped[1]:.2f}",
        max(helped) < 1,
    )
    findings.heading("Stability")
    findings.table([(name, *values.tolist()) for name, values in table.items()], ("SD over mean (%)", *_PLACES))
    findings.text(
        f"Nine pixels in each place over {frames} frames of full k-space at 64². The rat has heartbeat and "
        f"ventilation, and each shot a random phase of {SCANNER.shot_phase:g} rad. The paper's values are 0.7 to 0.9% "
        "in the cortex and 1.0 to 1.3% in the thalamus; a real rat also has slow fluctuations."
    )


def _with_task(anatomy: Phantom, events: Events, width: float = np.inf) -> Phantom:
    """The response in the barrel field, or in a column of it, is in proportion to each layer's blood volume."""
    column = np.abs(anatomy.axes[0] - REGIONS["barrel"][0].centre[0])[:, None, None] < width / 2
    weight = column * region_map("barrel", anatomy) * anatomy.tissues[0].blood_volume
    return anatomy.with_effects(Activation("whiskers", weight, events, _BOLD), RAT_PHYSIOLOGY)


def _response(raw: RawData, **settings: Any) -> tuple[Image, np.ndarray, np.ndarray]:
    """The series, the pixels with p < 0.005 by cross-correlation, and the percent change."""
    image = reconstruct(raw, "multishot", keep_phase=False, **settings)
    layout = KSpace(raw.timeline)
    times = layout.echoes[1][:, 0] + layout.lag - task_start(raw.timeline)
    significant = correlation_map(image.data, raw.stimuli["whiskers"].response(times))[1] < 0.005
    return (
        image,
        significant,
        fit_glm(image.data, design_matrix(times, raw.stimuli, drift_cutoff=0), "white").percent_change("whiskers"),
    )


def _peak(raw: RawData, subject: Phantom) -> float:
    """The largest percent change in the planted pixels."""
    planted = gathered(subject.active["whiskers"], subject, KSpace(raw.timeline).geometry) > 0
    return float(_response(raw)[2][planted].max())


def blocks(findings: Findings, quick: bool) -> None:
    frames = 96 if quick else 192
    events, anatomy = Events.blocks(32, 64, 2 * frames), _rat(0.02 / 128, quick)
    fine, coarse = _with_task(anatomy, events), _with_task(_rat(0.035 / 64, quick), events)
    raw = _scan(fine, 3**-0.5, frames=frames)
    low = _scan(coarse, **_REGULAR, frames=frames)
    cases = {
        "156 µm, per frame": (fine, raw, {"phase_reference": "per-frame"}),
        "156 µm, fixed": (fine, raw, {"phase_reference": "fixed"}),
        "547 µm": (coarse, low, {}),
    }
    figure, sizes, maps = Figure(figsize=(11, 6.6), layout="constrained"), {}, {}
    for (name, (subject, scan, settings)), (picture, course) in zip(
        cases.items(), figure.subplots(2, 3).T, strict=True
    ):
        image, significant, change = _response(scan, **settings)
        planted = gathered(subject.active["whiskers"], subject, KSpace(scan.timeline).geometry) > 0
        found, mean = significant & planted, image.data.mean(axis=3)
        sizes[name], maps[name] = (float(change[planted].mean()), float(change[found].mean()), int(found.sum())), change
        show(picture, mean, image.affine, 2, 0, cmap="gray", vmin=0)
        shown = np.where(significant & (mean > 0.1 * mean.max()), change, np.nan)
        drawn = show(picture, shown, image.affine, 2, 0, cmap="autumn", vmin=0, vmax=6)
        picture.set(title=name, xlim=(-10, 10), ylim=(-10, 10))
        figure.colorbar(drawn, ax=picture, label="signal change (%)", shrink=0.8)
        values = image.data[found].mean(axis=0)
        course.plot(2 * np.arange(frames), 100 * (values / values[:30].mean() - 1), lw=0.8)
        course.set(xlabel="time (s)", ylabel="signal change (%)")
    per_frame, fixed, blurred = sizes.values()
    findings.claim("Signal change of the active pixels at 156 µm over that at 547 µm", 2.1, per_frame[1] / blurred[1])
    kept = per_frame[0] / fixed[0]
    findings.claim(
        "Correcting each frame keeps the BOLD amplitude of a fixed correction, within 5%", 1, kept, kept > 0.95
    )
    findings.heading("Whisker stimulation")
    findings.figure(figure, "Cross-correlation maps and time courses at both resolutions")
    findings.table(
        [(name, *values) for name, values in sizes.items()],
        ("", "Planted pixels (%)", "Those with p < 0.005 (%)", "Their number"),
    )
    findings.text(
        f"{len(events.onsets)} cycles of 64 s off and 32 s on. The fine scan has the noise of three averages, as in "
        "the paper, whose changes are 2.3% and 1.1%. The planted change of R2* follows each layer's blood volume, in a "
        "region of 2.4 mm that even coarse pixels fill. Correcting each frame anew gives its reversed lines the "
        "reference's phase, and so takes away the part of the response that lies in that phase."
    )
    if not quick:
        narrow = _with_task(anatomy, events, _COLUMN)
        scans = _scan(narrow, 0, frames=48), _scan(narrow, 0, **_REGULAR, frames=48)
        peaks = [_peak(scan, narrow) for scan in scans]
        findings.text(
            f"With the response in one column of {_COLUMN * 1e3:g} mm, and no noise, the largest change is "
            f"{peaks[0]:.2f}% at 156 µm and {peaks[1]:.2f}% at 547 µm: a ratio of {peaks[0] / peaks[1]:.2f}."
        )
    _blood_volume(
        findings,
        anatomy,
        maps["156 µm, fixed"],
        gathered(fine.active["whiskers"], fine, KSpace(raw.timeline).geometry) > 0,
    )


def _blood_volume(findings: Findings, anatomy: Phantom, change: np.ndarray, planted: np.ndarray) -> None:
    scans = [
        _scan(subject, 0.1, seed, frames=1)
        for seed, subject in enumerate((anatomy, anatomy.with_effects(ContrastAgent(_RELAXIVITY))))
    ]
    (before, after), grid = map(reconstruct, scans), KSpace(scans[0].timeline).geometry
    measured = rcbv(before.data, after.data, float(scans[0].timeline.definitions["TE"]))
    grey = gathered(tissue_map(anatomy, "grey"), anatomy, grid)
    true = (
        _RELAXIVITY
        * gathered(anatomy.tissues[0].pd * anatomy.tissues[0].blood_volume, anatomy, grid)
        / np.maximum(grey, 1e-9)
    )
    brain = (grey > 0.9 * grey.max()) & (before.data > 0.15 * before.data.max())
    strongest = planted & (change >= np.quantile(change[planted], 0.8))
    rich = float(np.mean(measured[strongest] > np.median(measured[planted])))
    findings.claim(
        "rCBV is the agent's ΔR2*: median of measured over planted", 1.0, np.median(measured[brain] / true[brain])
    )
    findings.claim(
        "Share of the strongest fifth of BOLD pixels with rCBV above the region's median", "most", rich, rich > 0.5
    )
    figure = Figure(figsize=(11, 3.3), layout="constrained")
    seen = (before.data > 0.1 * before.data.max()) & (grey > 0.3 * grey.max())
    panels = (
        ("Planted", true, "viridis", 0, 70),
        ("rCBV", measured, "viridis", 0, 70),
        ("Difference", measured - true, "RdBu_r", -30, 30),
    )
    for axes, (title, values, colours, low, high) in zip(figure.subplots(1, 3), panels, strict=True):
        drawn = show(axes, np.where(seen, values, np.nan), before.affine, 2, 0, cmap=colours, vmin=low, vmax=high)
        axes.set_title(title)
        figure.colorbar(drawn, ax=axes, label="ΔR2* (1/s)", shrink=0.8)
    findings.heading("Blood volume")
    findings.figure(figure, "Planted and measured change of R2* by the contrast agent")
    findings.text(
        "From images before and after a blood-pool agent, each with the noise of 100 averages. That BOLD follows blood "
        "volume was planted, so its claim shows only that the method resolves the layers."
    )
