"""Ghosts and error on the bubble phantom (the paper's Fig. 2), and the point spread of T2* decay."""

from dataclasses import replace
from itertools import product

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage

from spinloop.analysis import fwhm, ghost_ratio, nrmse
from spinloop.kspace.record import KSpace
from spinloop.parallel import track
from spinloop.phantoms import Spins, bubble_grid
from spinloop.phantoms.coils import uniform
from spinloop.plots.images import show
from spinloop.recon import reconstruct
from spinloop.sequences import design
from spinloop.simulator import EddyCurrent, Imperfections, simulate
from spinloop.simulator.truth import truth
from spinloop.studies.findings import Findings
from spinloop.studies.noise import with_noise

METHODS: dict[str, dict] = {
    "one shot, linear": {"shots": 1, "reference": "internal", "navigators": False},
    "one shot, phase-encoded": {"shots": 1, "navigators": False},
    "two shots, phase-encoded": {"shots": 2},
}
OVERSCANS = (8, 16, 32)
"""Of all shots together, as the paper counts them."""
_NOISES = (0.5, 0.0, 2.0)  # The claims use the first.
SCANNER = Imperfections(
    gradient_delay=(3e-6, 3e-6, 0),
    eddy_currents=(EddyCurrent(axis="x", amplitude=0.004, time_constant=3e-4),),
    odd_even_phase=0.1,
    odd_even_slope=(0, 1, 0),
    odd_even_curvature=(20, 0, 0),
)
_SHIM = 20.0  # Hz at the bottle's wall.
_T2_STAR = 0.008


def methods(findings: Findings, quick: bool) -> None:
    bottle = bubble_grid((0.00075, 0.00075, 0.00075 if quick else 0.0005), z_range=(-0.0016, 0.0016))
    x, y = np.moveaxis(bottle.positions()[..., :2], -1, 0) / 0.08
    bottle = replace(bottle, off_resonance=bottle.off_resonance + _SHIM * (y**2 - x**2))
    times = np.zeros((len(OVERSCANS), len(METHODS)))
    scores = np.zeros((len(_NOISES), 2, *times.shape))
    ghosts, errors = scores[0]
    figure = Figure(figsize=(11, 10.5), layout="constrained")
    cells, grid = list(product(enumerate(OVERSCANS), enumerate(METHODS))), figure.subplots(3, 3)
    for (row, overscan), (column, name) in track(cells, "Images", len(cells)):
        timeline = design("multishot-epi", overscan=overscan // METHODS[name]["shots"], frames=1, **METHODS[name])
        clean = simulate(timeline, bottle, tolerance=3e-3, imperfections=SCANNER)
        images = [reconstruct(with_noise(clean, uniform(), level)) for level in _NOISES]
        ideal = truth(KSpace(timeline), bottle, tolerance=3e-3).load().data
        inside = ndimage.binary_fill_holes(ndimage.binary_closing(ideal[..., 0] > 0.2 * ideal.max(), iterations=2))
        # Distortion moves the edge, so the ghosts are measured at some distance from it.
        inside = ndimage.binary_dilation(inside, iterations=2)
        scores[..., row, column] = [(ghost_ratio(own.data[..., 0], inside), nrmse(own.data, ideal)) for own in images]
        image, times[row, column] = images[0], float(timeline.definitions["TE"]) * 1e3
        drawn = show(grid[row, column], image.data, image.affine, 2, 0, cmap="gray", vmin=0, vmax=0.7)
        grid[row, column].set_title(
            f"{name}, {overscan} lines\nghost {ghosts[row, column]:.1%}, error {errors[row, column]:.2f}"
        )
    figure.colorbar(drawn, ax=grid, label="relaxed water", shrink=0.5)

    def listed(values: np.ndarray) -> str:
        return ", ".join(f"{value:.3g}" for value in values)

    for overscan, paper, measured in zip(OVERSCANS, (14, 20.3, 38.9), times[:, 1], strict=True):
        findings.claim(f"Shortest TE with {overscan} overscan lines (ms)", paper, measured)
    lower = ghosts[:, 1] / ghosts[:, 0]
    findings.claim(
        "The phase-encoded reference lowers the ghosts: ratio to a linear correction",
        "lower",
        listed(lower),
        all(lower < 1),
    )
    lower = errors[:, 2] / errors[:, 1]
    findings.claim("Two shots lower the error: ratio to one shot", "lower", listed(lower), all(lower < 1))
    findings.claim(
        "One shot ghosts least with 16 of 8, 16 and 32 lines", "16", listed(ghosts[:, 1]), np.argmin(ghosts[:, 1]) == 1
    )
    best = np.unravel_index(np.argmin(errors), errors.shape)
    findings.claim(
        "The image with the least error",
        "two shots, 32 lines",
        f"{[*METHODS][best[1]]}, {OVERSCANS[best[0]]} lines",
        best == (2, 2),
    )
    findings.heading("Three methods by three overscans")
    findings.figure(figure, "The bubble phantom by three methods and three numbers of overscan lines")
    findings.table(
        [
            (level, name, listed(own[0, :, column]), listed(own[1, :, column]))
            for level, own in zip(_NOISES, scores, strict=True)
            for column, name in enumerate(METHODS)
        ],
        ("Noise", "Method", "Ghost ratio with 8, 16, 32 lines", "Error"),
    )
    findings.text(
        f"The shim is off by ±{_SHIM:g} Hz at the wall. The scanner has gradient delays of 3 µs, an eddy current, and "
        "an odd/even phase that curves along x and slopes along y. The ghost ratio includes the noise floor, and the "
        "error is the NRMSE against the undistorted truth. The paper gives no SNR for this phantom, and judges by eye."
    )


def point_spread(findings: Findings) -> None:
    point, widths = Spins(np.zeros(3), t2=_T2_STAR), {}
    figure = Figure(figsize=(7, 3.2), layout="constrained")
    axes = figure.subplots()
    cases: dict[str, dict] = {
        "full, one shot": {"shots": 1, "k_space": "full"},
        "half, one shot": {"shots": 1, "overscan": 1},
        "half, two shots": {"shots": 2, "overscan": 1},
    }
    for name, settings in cases.items():
        timeline = design("multishot-epi", frames=1, dummies=0, reference="none", navigators=False, tr=20, **settings)
        profile = reconstruct(simulate(timeline, point), interpolate=8, ghost_correction=False).data[512, :, 0]
        widths[name] = float(fwhm(profile)) / 8
        axes.plot((np.arange(1024) - 512) / 8, profile / profile.max(), label=f"{name}: {widths[name]:.2f} pixels")
    axes.set(xlabel="y (pixels)", ylabel="magnitude over its peak", xlim=(-15, 15))
    axes.legend()
    full, half, interleaved = widths.values()
    findings.claim("T2* point spread of full over half k-space", round(3**0.5, 3), full / half)
    findings.claim("T2* point spread of two shots over one", 0.5, interleaved / half)
    findings.heading("Point spread of T2*")
    findings.figure(figure, "The point spread along the phase axis")
    findings.text(
        f"A point with a T2* of {_T2_STAR * 1e3:g} ms, so that its decay and not the matrix sets the width, as the "
        "paper's ratios assume. Half k-space has one overscan line in each shot; more would narrow it."
    )
