"""Builders of Pulseq files, and the scanners that they build for."""

from spinloop.sequences.checks import Check, Verdict, check
from spinloop.sequences.registry import design
from spinloop.sequences.scanners import Scanner, load_scanner

__all__ = ["Check", "Scanner", "Verdict", "check", "design", "load_scanner"]
