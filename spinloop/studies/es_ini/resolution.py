"""The point spread of the minimum-norm estimate (the paper's Fig. 13)."""

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage

from spinloop.data.raw import RawData
from spinloop.phantoms import Phantom, head32
from spinloop.plots.images import show
from spinloop.recon.inverse import LinearInverse, minimum_norm, read_projections
from spinloop.recon.inverse.linear import SNR
from spinloop.studies.findings import CLOSE, Findings
from spinloop.studies.noise import with_noise
from spinloop.studies.scoring import gathered, richest, tissue_map

_AVERAGES = 8
_CORTEX, _DEEP = 0.012, 0.04  # m below the inner skull.


def _as_printed(inverse: LinearInverse) -> np.ndarray:
    """The appendix's formula, which lacks the square: the root of the mean distance in voxels."""
    power = np.abs(inverse.weights @ inverse.forward.matrix) ** 2
    depth = np.arange(power.shape[2])
    mean = np.sum(power * np.abs(np.subtract.outer(depth, depth)), axis=2) / np.maximum(power.sum(axis=2), 1e-30)
    return np.moveaxis(np.sqrt(mean), 2, inverse.forward.axis)


def point_spread(findings: Findings, clean: RawData, subject: Phantom) -> None:
    """`clean` is a scan without noise, to which that of the paper's averaged reference is added."""
    (projection,) = read_projections(with_noise(clean, head32(), _AVERAGES**-0.5))
    grid, forward = projection.geometry, projection.forward
    brain = gathered(tissue_map(subject, "grey", "white", "csf"), subject, grid) > 0.35
    depth = ndimage.distance_transform_edt(ndimage.binary_fill_holes(brain), grid.voxel_size)
    grey = richest(tissue_map(subject, "grey"), subject, grid)
    regions = grey & (depth <= _CORTEX), brain & (depth >= _DEEP)
    size = grid.voxel_size[forward.axis] * 1e3
    maps, medians = {}, {}
    for snr in (1.0, SNR, 25.0, 1e3):
        inverse = minimum_norm(forward, snr)
        maps[snr], printed = inverse.point_spread() * size, _as_printed(inverse) * size
        medians[snr] = [float(np.median(spread[region])) for spread in (maps[snr], printed) for region in regions]
    cortex, deep, *_ = medians[SNR]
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
    header = ("snr", "Cortex (mm)", "Deep brain (mm)", "Cortex, as printed", "Deep brain, as printed")
    findings.table([(snr, *values) for snr, values in medians.items()], header)
    findings.text(
        "The root mean square distance along the projection at which a source is estimated, as the median over grey "
        f"matter within {_CORTEX * 1e3:g} mm of the skull and over brain deeper than {_DEEP * 1e3:g} mm. The paper "
        f"does not give the SNR that sets its λ; the claims use the default of {SNR:g}. The reference has the "
        f"noise of {_AVERAGES} averages, as in the paper. The last columns follow the paper's formula as printed, "
        "without the square, with distances in voxels and the result times the voxel's size."
    )
