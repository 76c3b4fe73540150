"""Statistics of time series, and scores of images and detection."""

from spinloop.analysis.design import design_matrix
from spinloop.analysis.gfactor import g_factor, replica_g_factor
from spinloop.analysis.glm import Glm, fit_glm, z_threshold
from spinloop.analysis.metrics import fwhm, ghost_ratio, nrmse, roc, roc_area, slice_leakage, tsnr

__all__ = [
    "Glm",
    "design_matrix",
    "fit_glm",
    "fwhm",
    "g_factor",
    "ghost_ratio",
    "nrmse",
    "replica_g_factor",
    "roc",
    "roc_area",
    "slice_leakage",
    "tsnr",
    "z_threshold",
]
