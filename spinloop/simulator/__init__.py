"""Plays a .seq file on a subject, with the pathway or the Bloch engine."""

from spinloop.simulator.imperfections import EddyCurrent, Imperfections
from spinloop.simulator.scan import simulate

__all__ = ["EddyCurrent", "Imperfections", "simulate"]
