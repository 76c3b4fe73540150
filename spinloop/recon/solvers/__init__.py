"""Solvers of the forward model: direct ones where its structure allows, and iterative ones for any."""
