"""The point spread of the minimum-norm estimate (the paper's Fig. 13)."""

from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage

from spinloop.formats.figures.images import show
from spinloop.formats.raw import InMemory, RawData
from spinloop.phantoms import Phantom, head32
from spinloop.recon.inverse import minimum_norm, read_projections
from spinloop.recon.inverse.linear import SNR
from spinloop.simulator.imperfections import add_noise
from spinloop.studies.findings import CLOSE, Findings
from spinloop.studies.scoring import gathered, richest, tissue_map

_AVERAGES = 8
_CORTEX, _DEEP = 0.012, 0.04  # m below the inner skull.


def point_spread(findings: Findings, clean: RawData, subject: Phantom) -> None:
    """`clean` is a scan without noise, to which that of the paper's averaged reference is added."""
    timeline, samples = clean.timeline, clean.samples.copy()
    dwell = np.repeat(timeline.adc_dwells, np.diff(timeline.sample_offsets))
    add_noise(samples, 0, dwell, _AVERAGES**-0.5, head32().noise_covariance, 0)
    (projection,) = read_projections(replace(clean, source=InMemory(samples, timeline.sample_offsets)))
    grid, forward = projection.geometry, projection.forward
    brain = gathered(tissue_map(subject, "grey", "white", "csf"), subject, grid) > 0.35
    depth = ndimage.distance_transform_edt(ndimage.binary_fill_holes(brain), grid.voxel_size)
    grey = richest(tissue_map(subject, "grey"), subject, grid)
    regions = grey & (depth <= _CORTEX), brain & (depth >= _DEEP)
    size = grid.voxel_size[forward.axis] * 1e3
    maps = {snr: minimum_norm(forward, snr).point_spread() * size for snr in (1.0, SNR, 25.0, 1e3)}
    medians = {snr: [float(np.median(spread[region])) for region in regions] for snr, spread in maps.items()}
    cortex, deep = medians[SNR]
    findings.claim("Point spread in the cortex (mm)", 5, cortex)
    findings.claim(
        "Point spread in the deep brain (mm)", "12 to 16", deep, 12 * (1 - CLOSE) <= deep <= 16 * (1 + CLOSE)
    )

    findings.heading("Point spread")
    figure = Figure(figsize=(8, 3.6), layout="constrained")
    for axes, across in zip(figure.subplots(1, 2), (2, 0), strict=True):
        drawn = show(axes, np.where(brain, maps[SNR], np.nan), grid.affine, across, grid.shape[across] // 2, vmin=0)
        figure.colorbar(drawn, ax=axes, label="point spread (mm)", shrink=0.8)
    findings.figure(figure, "The point spread in a transverse and a sagittal cut")
    findings.table([(snr, *pair) for snr, pair in medians.items()], ("snr", "Cortex (mm)", "Deep brain (mm)"))
    findings.text(
        "The root mean square distance along the projection at which a source is estimated, as the median over grey "
        f"matter within {_CORTEX * 1e3:g} mm of the skull and over brain deeper than {_DEEP * 1e3:g} mm. The paper "
        f"does not give the SNR that sets its λ; the claims use the default of {SNR:g}. The reference has the "
        f"noise of {_AVERAGES} averages, as in the paper."
    )
