"""Reconstruction from raw data and its .seq, and nothing else."""

from spinloop.recon.registry import reconstruct

__all__ = ["reconstruct"]
