"""Builders of Pulseq files, and the scanners that they build for."""

from spinloop.sequences.registry import design
from spinloop.sequences.scanners import Scanner, load_scanner

__all__ = ["Scanner", "design", "load_scanner"]
