"""Reconstruction from raw data and its .seq, and nothing else."""

from spinloop.recon.epi.ghosts import odd_even_phase, pointwise_phase
from spinloop.recon.epi.navigators import navigator_offsets, realigned
from spinloop.recon.field import field_map
from spinloop.recon.interpolation import interpolate
from spinloop.recon.methods.custom import ImageData, ImageMethod
from spinloop.recon.partial_fourier import form_image
from spinloop.recon.registry import reconstruct, register_method

__all__ = [
    "ImageData",
    "ImageMethod",
    "field_map",
    "form_image",
    "interpolate",
    "navigator_offsets",
    "odd_even_phase",
    "pointwise_phase",
    "realigned",
    "reconstruct",
    "register_method",
]
