"""Voxel-shifted interpolation: Du, Chu and Tregellas, 2014."""

from functools import partial

import numpy as np
from matplotlib.figure import Figure
from scipy import fft, ndimage, stats

from spinloop.analysis import count_shifted_voxels, design_matrix, fit_glm
from spinloop.analysis.design import Design
from spinloop.formats import Image
from spinloop.kspace.record import KSpace
from spinloop.kspace.trajectory import task_start
from spinloop.parallel import track
from spinloop.phantoms import Activation, Events, Physiology, head, head8
from spinloop.pipeline.cluster import each
from spinloop.plots.images import show
from spinloop.recon import interpolate, reconstruct
from spinloop.sequences import design
from spinloop.simulator import simulate
from spinloop.studies.findings import Findings
from spinloop.studies.scoring import tissue_map

THRESHOLD = 3.18
_ON = np.arange(240) // 30 % 2.0
_BOXCAR = Design(np.column_stack([_ON, np.ones(240)]), {"task": slice(0, 1)})
_ROWS = [f"{kind}, {size}%" for kind in ("one voxel", "nine voxels") for size in (1, 2.5, 5)]
_SHIFTS = ((0, 0), (1, 0), (0, 1), (1, 1))


def _acquired(pattern: np.ndarray, rng: np.random.Generator) -> Image:
    """The paper's series of 128² with an SNR of 500, as complex images from the central 64² of its k-space."""
    noise = rng.standard_normal((64, 64, len(_ON), 2), np.float32).view(np.complex64)[..., 0] * 20 / 2
    change = fft.ifft2(fft.ifftshift(fft.fftshift(fft.fft2(pattern))[32:96, 32:96])) / 4
    return Image((10_000 * (1 + change[..., None] * _ON) + noise).astype(np.complex64)[:, :, None], np.eye(4))


def _t_maps(series: Image) -> tuple[np.ndarray, np.ndarray]:
    """After interpolation in k-space, and of the magnitudes."""
    first, second = (np.abs(interpolate(own).data) for own in (series, Image(np.abs(series.data), series.affine)))
    return fit_glm(first, _BOXCAR, "white").t("task")[..., 0], fit_glm(second, _BOXCAR, "white").t("task")[..., 0]


def _synthetic(findings: Findings) -> None:
    pattern, places = np.zeros((128, 128)), []
    for row, size in enumerate([0.01, 0.025, 0.05] * 2):
        for column, (dx, dy) in enumerate(_SHIFTS):
            x, y = 24 + 26 * column + dx, 112 - 20 * row + dy
            pattern[x - 1 : x + 2, y - 1 : y + 2] = size / 2 * (row > 2)
            pattern[x, y] = size
            places.append((x - dx, y - dy))
    t, from_magnitude = _t_maps(_acquired(pattern, np.random.default_rng(0)))
    windows = np.array([[own[x - 4 : x + 4, y - 4 : y + 4] for x, y in places] for own in (t, from_magnitude)])
    peaks = windows.max(axis=(2, 3))
    each_grid = np.array([windows[0, :, dx::2, dy::2].max(axis=(1, 2)) for dx, dy in _SHIFTS])
    gains = 100 * (peaks[0] / each_grid - 1)
    single, spread = gains[:, :12].max(), gains[:, 20:].max()
    findings.claim("Largest gain in peak t of a one-voxel activation (%)", 50, single)
    findings.claim("The gain is smaller for nine voxels at 5% (%)", "modest", spread, spread < single)
    differences = 100 * np.abs(peaks[1] / peaks[0] - 1)
    apart = np.median(differences)
    findings.claim(
        "Magnitudes give nearly the same peak t: median difference (%), under 5", "similar", apart, apart < 5
    )

    figure = Figure(figsize=(11, 3.6), layout="constrained")
    *pictures, scatter = figure.subplots(1, 3)
    for axes, values, title in zip(pictures, (t[::2, ::2], t), ("64²", "Interpolated"), strict=True):
        shown = np.where(values > THRESHOLD, values, np.nan).T
        drawn = axes.imshow(shown, origin="lower", extent=(0, 64, 0, 64), vmin=0, vmax=t.max(), interpolation="nearest")
        axes.set(title=title, xlabel="x (voxels)", ylabel="y (voxels)")
    figure.colorbar(drawn, ax=pictures[1], label="t")
    scatter.loglog(each_grid.ravel(), np.tile(peaks[0], 4), ".", [10, t.max()], [10, t.max()], "k-")
    scatter.set(xlabel="peak t on each of the four grids", ylabel="peak t, interpolated")
    findings.heading("The paper's 24 activations")
    findings.figure(figure, "t maps before and after interpolation, and the peaks")
    header = ("Gain in peak t (%)", "on the grid", "off in x", "off in y", "off in both")
    findings.table([(name, *row.tolist()) for name, row in zip(_ROWS, gains[0].reshape(6, 4), strict=True)], header)
    findings.text(
        "This is the paper's model in the image domain, with no sequence. Without noise, a point half a voxel off the "
        "grid keeps 2/π of its amplitude on each axis, so interpolation gains 57% for one axis and 147% for both. "
        f"Magnitudes lose half of the outermost line of k-space, which "
        f"moves a peak t by {differences.max():.0f}% at most."
    )


def _null(findings: Findings, replicas: int) -> None:
    rng, strict = np.random.default_rng(1), stats.t.isf(0.05 / 64**2, len(_ON) - 2)
    series = (_acquired(np.zeros((128, 128)), rng) for _ in track(range(replicas), "Null images", replicas))
    t = np.array([fit_glm(np.abs(interpolate(own).data), _BOXCAR, "white").t("task")[..., 0] for own in series])
    grids = {"64²": t[:, ::2, ::2], "Interpolated": t}
    rates = [np.mean(own > THRESHOLD) for own in grids.values()]
    # Separate patches estimate the rate per image far better than the few images that have any.
    patches = [
        np.mean([ndimage.label(image > THRESHOLD, np.ones((3, 3)))[1] for image in own]) for own in grids.values()
    ]
    images = [np.mean(own.max(axis=(1, 2)) > strict) for own in grids.values()]
    findings.claim("False positives per voxel do not rise: interpolated over original", 1.0, rates[1] / rates[0])
    findings.claim("Nor per image: false patches, interpolated over original", 1.0, patches[1] / patches[0])
    findings.heading("False positives")
    header = ("", f"Voxels above {THRESHOLD}", "Patches in an image", "Images with any above Bonferroni's for 64²")
    findings.table(zip(grids, map(float, rates), map(float, patches), map(float, images), strict=True), header)
    findings.text(
        f"{replicas} series of noise alone. Each voxel keeps its rate of {stats.t.sf(THRESHOLD, len(_ON) - 2):.1e}, "
        "which is all that the paper argues. But the new voxels are new chances, so an image has more false patches, "
        "and a correction for multiple tests must count them."
    )


def _spotted(radius: float, seed: int) -> tuple[np.ndarray, Image, Image]:
    """A subject's t maps from k-space and from magnitudes, and the mean images without and with interpolation."""
    anatomy = head((0.22 / 192, 0.22 / 192, 0.002), z_range=(-0.005, 0.005))
    timeline = design("epi", slices=1, te=0.032, tr=2.5, frames=96)
    times, events = KSpace(timeline).echoes[1][:, 0] - task_start(timeline), Events.blocks(30, 30, 240, 0)
    grey = tissue_map(anatomy, "grey").mean(axis=2)
    centres = np.zeros(grey.shape, bool)
    centres[*np.random.default_rng(seed).permutation(np.argwhere(grey > 0.55))[:20].T] = True
    spots = ndimage.distance_transform_edt(~centres, anatomy.voxel_size[:2]) < radius
    subject = anatomy.with_effects(
        Activation("task", np.broadcast_to(spots[..., None], anatomy.shape), events), Physiology(seed=seed)
    )
    raw = simulate(timeline, subject, head8(), tolerance=3e-3, noise=1, seed=seed)
    plain, fine = reconstruct(raw, "rss"), reconstruct(raw, "rss", interpolate=2)
    model, means = (
        design_matrix(times, raw.stimuli),
        [Image(own.data.mean(axis=3), own.affine) for own in (plain, fine)],
    )
    brain = means[1].data > 0.3 * means[1].data.max()
    maps = [fit_glm(own.data, model, "white").t("task") * brain for own in (fine, interpolate(plain))]
    return np.array(maps), means[0], means[1]


def _head(findings: Findings, subjects: int) -> None:
    maps, (*_, plain), (*_, fine) = zip(*each(partial(_spotted, 0.0025), range(subjects), "Subjects"), strict=True)
    stacks = np.concatenate(maps, axis=3)
    counts, rows = [count_shifted_voxels(own, THRESHOLD) for own in stacks], []
    for name, count, papers in zip(("k-space", "magnitude"), counts, ((20.4, 13.3), (15.8, 14.4)), strict=True):
        findings.claim(
            f"A- and B-type voxels among the active, {name} (%)", papers[0], 100 * (count.a + count.b) / count.active
        )
        findings.claim(f"Their mean gain in t, {name} (%)", papers[1], 100 * count.gain)
        rows.append((name, count.active, count.a, count.b, 100 * count.gain))
    wide = count_shifted_voxels(_spotted(0.01, 0)[0][0], THRESHOLD)
    rows.append(("k-space, one subject with spots of 20 mm", wide.active, wide.a, wide.b, 100 * wide.gain))
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    panels = (
        ("64²", stacks[0, ::2, ::2], plain),
        ("From k-space", stacks[0], fine),
        ("From magnitudes", stacks[1], fine),
    )
    for axes, (title, t, image) in zip(figure.subplots(1, 3), panels, strict=True):
        show(axes, image.data, image.affine, 2, 0, cmap="gray")
        drawn = show(
            axes, np.where(t > THRESHOLD, t, np.nan), image.affine, 2, -1, cmap="autumn", vmin=THRESHOLD, vmax=20
        )
        axes.set_title(title)
    figure.colorbar(drawn, ax=axes, label="t")
    findings.heading("Simulated EPI of the head")
    findings.figure(figure, "t maps of the last subject, without and with interpolation")
    findings.table(rows, ("Interpolation", "Active voxels", "A-type", "B-type", "Mean gain in t (%)"))
    findings.text(
        f"The paper's protocol on one slice of {subjects} subjects, each with 20 spots of 5 mm in grey matter, "
        "heartbeat, breathing and typical noise. Both figures depend on the size of the spots, which the paper does "
        "not know for its subjects. The last row shows by how much."
    )


def study(quick: bool) -> Findings:
    """Voxel-shifted interpolation: the gain in peak t, on the paper's model and on EPI, and false positives."""
    findings = Findings(
        "Voxel-shifted interpolation (Du, Chu and Tregellas, 2014)",
        "Quick size: two subjects and 60 null series." if quick else "The paper's six subjects, and 1,000 null series.",
    )
    _synthetic(findings)
    _head(findings, 2 if quick else 6)
    _null(findings, 60 if quick else 1000)
    return findings
