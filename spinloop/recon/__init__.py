"""Reconstruction from raw data and its .seq, and nothing else."""

from spinloop.kspace.record import KSpace
from spinloop.recon.echoes import MultiEcho, reconstruct_echoes
from spinloop.recon.epi.ghosts import odd_even_phase, pointwise_phase
from spinloop.recon.epi.navigators import navigator_offsets, realigned
from spinloop.recon.field import field_map
from spinloop.recon.interpolation import interpolate
from spinloop.recon.methods.custom import ImageData, ImageMethod
from spinloop.recon.partial_fourier import form_image
from spinloop.recon.registry import reconstruct, register_method
from spinloop.recon.toolbox import ForwardModel, coil_maps, forward_model, read_kspace

__all__ = [
    "ForwardModel",
    "ImageData",
    "ImageMethod",
    "KSpace",
    "MultiEcho",
    "coil_maps",
    "field_map",
    "form_image",
    "forward_model",
    "interpolate",
    "navigator_offsets",
    "odd_even_phase",
    "pointwise_phase",
    "read_kspace",
    "realigned",
    "reconstruct",
    "reconstruct_echoes",
    "register_method",
]
