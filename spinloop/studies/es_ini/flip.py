"""Signal and temporal SNR against the flip angle (the paper's Fig. 5)."""

from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from scipy import fft

from spinloop.data.raw import InMemory, RawData
from spinloop.data.timeline import Timeline
from spinloop.kspace.record import KSpace
from spinloop.phantoms import Phantom, Physiology, Tissue, head, head32
from spinloop.phantoms.tissues import tissue
from spinloop.pipeline.cluster import each
from spinloop.recon.epi.lines import Lines
from spinloop.recon.noise import whitener
from spinloop.sequences import design
from spinloop.simulator import simulate
from spinloop.studies.es_ini.size import Size
from spinloop.studies.findings import Findings
from spinloop.studies.noise import with_noise
from spinloop.studies.scoring import richest, tissue_map

TR, TE = 0.025, 0.0332
_CUBE = 0.064  # m. The shift lobes wind whole turns across it, so only the shifted echo is left at k = 0.
_WINDOW = 50  # Frames.
_CASES = ("over 50 frames", "over 300 frames", "over 50 frames, with no thermal noise")


def equation_1(flip: np.ndarray, matter: Tissue) -> np.ndarray:
    """The paper's first-order signal, as a fraction of M0."""
    rate = 1 / matter.t2 + 1 / matter.t2_prime
    e1, e2, cosine = np.exp(-TR / matter.t1), np.exp(-TR * rate), np.cos(flip)
    p, q = 1 - e1 * cosine - e2**2 * (e1 - cosine), e2 * (1 - e1) * (1 + cosine)
    return (1 - e1) * np.sin(flip) / p * np.exp(-(TE - TR) * rate) * q / (2 * p)


def full_solution(flip: np.ndarray, matter: Tissue) -> np.ndarray:
    """The first Fourier coefficient of the steady state over the precession angle, which is the shifted echo."""
    e1, e2, cosine = np.exp(-TR / matter.t1), np.exp(-TR / matter.t2), np.cos(flip)[:, None]
    turn = np.exp(2j * np.pi * np.arange(4096) / 4096)
    below = (1 - e1 * cosine) * (1 - e2 * turn.real) - e2 * (e1 - cosine) * (e2 - turn.real)
    echo = (1 - e1) * np.sin(flip) * np.mean((1 - e2 * turn) / below * turn, axis=1).real
    return echo * np.exp(-(TE - TR) / matter.t2 - TE / matter.t2_prime)


def _echo(size: Size, grey: Tissue, flip: int) -> float:
    """The shifted echo of a cube at the centre of k-space, as a fraction of M0."""
    timeline = size.design("es-ini", flip_deg=flip, dummies=600, reference_repeats=0, frames=1)
    layout = KSpace(timeline)
    adc = layout.echoes[0][0]
    spectrum = np.prod(np.sinc(layout.trajectory.k(adc) * _CUBE), axis=1) * grey.pd.item() * _CUBE**3 * 1e9
    centre, cube = np.argmax(spectrum), Phantom((_CUBE,) * 3, (grey,))
    return abs(simulate(timeline, cube, tolerance=1e-4).read(adc)[0, centre]) / spectrum[centre]


def signal(findings: Findings, size: Size) -> None:
    flips = np.array([2, 4, 6, 8, 10, 13, 20, 30, 50, 90]) if size.quick else np.arange(2, 91, 2)
    grey = tissue("grey", np.ones((1, 1, 1)), 3.0)
    measured = each(partial(_echo, size, grey), flips.tolist(), "Signal")
    first_order, full = equation_1(np.radians(flips), grey), full_solution(np.radians(flips), grey)
    gap = np.abs(first_order / first_order.max() - measured / np.max(measured))[flips <= 10].max()
    findings.claim("Flip angle of the largest grey-matter signal (°)", 10, flips[np.argmax(measured)])
    findings.claim(
        "Up to 10°, Eq. 1 follows the signal: both peaks scaled to 1, under 0.1 apart", "agrees", gap, gap < 0.1
    )

    findings.heading("Signal against flip angle")
    figure = Figure(figsize=(7, 3.4), layout="constrained")
    axes, fine = figure.subplots(), np.linspace(0, 90, 181)
    axes.plot(fine, full_solution(np.radians(fine), grey), "k", label="full steady state")
    axes.plot(fine, equation_1(np.radians(fine), grey), "--", label="Eq. 1")
    axes.plot(flips, measured, "o", color="C1", ms=4, label="simulated")
    axes.set(xlabel="flip angle (°)", ylabel="shifted echo (fraction of M0)")
    axes.legend()
    figure_text = f"{np.abs(measured - full).max() / full.max():.1e}"
    findings.figure(figure, "The shifted echo of grey matter against the flip angle")
    findings.text(
        "A cube of grey matter under the es-ini file, at the centre of k-space. Eq. 1 is the first term of the "
        f"steady state, with T2* in place of T2. The simulation differs from the full solution by {figure_text} "
        "of the peak at most."
    )


def _tsnr(raw: RawData, subject: Phantom) -> list[float]:
    """The paper's: in each pixel √(Σ mean² / Σ variance) of the whitened coils' magnitudes, averaged over grey.

    The variance is that within the paper's 50 frames, and then that of all frames.
    """
    layout = KSpace(raw)
    lines, white = Lines(layout), whitener(head32().noise_covariance, raw.coils)
    grey = richest(tissue_map(subject, "grey"), subject, layout.geometry)[..., 0]

    def pixels(adcs: np.ndarray) -> np.ndarray:
        grid = lines.gridded(lines.profiles(adcs), adcs)[0][..., 0]
        return np.abs(white @ fft.fftshift(fft.ifft(grid), axes=2)[:, grey])

    series = np.array([pixels(adcs) for adcs in layout.images], float)
    power = np.sum(series.mean(axis=0) ** 2, axis=0)
    windows = series.reshape(-1, _WINDOW, *series.shape[1:]), series[None]
    return [float(np.mean(np.sqrt(power / own.var(axis=1, ddof=1).mean(axis=0).sum(axis=0)))) for own in windows]


def _tsnrs(size: Size, timeline: Timeline, anatomy: Phantom) -> list[float]:
    """The paper's tSNR, the same over all frames, and the paper's without thermal noise."""
    clean = size.scan(timeline, anatomy.with_effects(Physiology()), noise=0)
    clean = replace(clean, source=InMemory(clean.samples, timeline.sample_offsets))
    return [*_tsnr(with_noise(clean, head32()), anatomy), _tsnr(clean, anatomy)[0]]


def _tsnrs_at(size: Size, flip: int) -> list[float]:
    timeline = size.design("es-ini", flip_deg=flip, dummies=480, reference_repeats=0, frames=6 * _WINDOW)
    return _tsnrs(size, timeline, size.anatomy)


def temporal_snr(findings: Findings, size: Size) -> None:
    flips = [3, 6, 13, 30] if size.quick else [2, 4, 6, 8, 10, 13, 16, 20, 30, 45, 60, 90]
    values = np.array(each(partial(_tsnrs_at, size), flips, "Flip angles"))
    matrix, thickness = size.matrix, 0.256 / size.matrix
    slab = head(
        (0.11 / matrix, 0.11 / matrix, 0.002), z_range=(-2 * thickness, 2 * thickness), diffusion=size.diffusion
    )
    timeline = design("epi", matrix=matrix, slices=1, thickness=thickness, flip_deg=90, dummies=5, frames=_WINDOW)
    epi, best = _tsnrs(size, timeline, slab), np.take(flips, np.argmax(values, axis=0))
    ratios = epi / values.max(axis=0)
    findings.claim("Flip angle of the highest tSNR (°)", 6, best[0])
    findings.claim("tSNR of EPI at 2 s over that of echo-shifted InI at its best flip", 1.71, ratios[0])

    findings.heading("Temporal SNR against flip angle")
    figure = Figure(figsize=(7, 3.4), layout="constrained")
    axes = figure.subplots()
    axes.semilogy(flips, values, "o-", ms=4, label=_CASES)
    axes.axhline(epi[0], color="k", label="EPI at 90° and 2 s")
    axes.set(xlabel="flip angle (°)", ylabel="tSNR")
    axes.legend(fontsize=8)
    findings.figure(figure, "Temporal SNR against the flip angle")
    rows = zip(_CASES, best.tolist(), values.max(axis=0).tolist(), epi, ratios.tolist(), strict=True)
    findings.table(rows, ("", "Best flip (°)", "Its tSNR", "EPI's tSNR", "Ratio"))
    findings.text(
        "The head with heartbeat, breathing and typical noise, in the 32-coil helmet. The tSNR is the paper's, of the "
        "coils' images, over the pixels richest in grey matter. Its 50 frames last 1.25 s, and so miss most of a "
        "breath; EPI's last 100 s. A projection pixel sums a whole column, whose phases partly cancel."
    )
