"""The papers' experiments, played through .seq files, the simulator and the reconstruction."""

from spinloop.studies.findings import Claim
from spinloop.studies.registry import run_study

__all__ = ["Claim", "run_study"]
