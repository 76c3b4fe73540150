"""Simultaneous multi-slice: mSPECS, SENSE and slice-GRAPPA."""

from spinloop.recon.sms.aliasing import Aliasing, sense_operator
from spinloop.recon.sms.unfolding import Mspecs, Posterior, Unfolding

__all__ = ["Aliasing", "Mspecs", "Posterior", "Unfolding", "sense_operator"]
