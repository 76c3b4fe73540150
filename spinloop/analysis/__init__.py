"""Statistics of time series, and scores of images and detection."""

from spinloop.analysis.complex_activation import complex_z
from spinloop.analysis.deconvolution import Deconvolution, dspm
from spinloop.analysis.design import design_matrix
from spinloop.analysis.drifter import drifter
from spinloop.analysis.flip import flip_angle_map
from spinloop.analysis.gfactor import g_factor, replica_g_factor
from spinloop.analysis.glm import Glm, fit_glm, z_threshold
from spinloop.analysis.groups import group_test
from spinloop.analysis.maps import correlation_map, count_shifted_voxels, rcbv
from spinloop.analysis.metrics import fwhm, ghost_ratio, nrmse, roc, roc_area, slice_leakage, tsnr
from spinloop.analysis.realignment import framewise_displacement, realign
from spinloop.analysis.retroicor import retroicor
from spinloop.analysis.rhythm import track_rate
from spinloop.analysis.timing import fit_response, paired_test

__all__ = [
    "Deconvolution",
    "Glm",
    "complex_z",
    "correlation_map",
    "count_shifted_voxels",
    "design_matrix",
    "drifter",
    "dspm",
    "fit_glm",
    "fit_response",
    "flip_angle_map",
    "framewise_displacement",
    "fwhm",
    "g_factor",
    "ghost_ratio",
    "group_test",
    "nrmse",
    "paired_test",
    "rcbv",
    "realign",
    "replica_g_factor",
    "retroicor",
    "roc",
    "roc_area",
    "slice_leakage",
    "track_rate",
    "tsnr",
    "z_threshold",
]
