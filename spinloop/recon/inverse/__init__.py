"""Inverse imaging: volumes from projections, through a forward operator that a reference scan measures."""

from spinloop.recon.inverse.forward import Forward
from spinloop.recon.inverse.joint import JointOperator, solve_joint
from spinloop.recon.inverse.linear import LinearInverse, lcmv, minimum_norm
from spinloop.recon.inverse.projections import Projection, read_projections

__all__ = [
    "Forward",
    "JointOperator",
    "LinearInverse",
    "Projection",
    "lcmv",
    "minimum_norm",
    "read_projections",
    "solve_joint",
]
