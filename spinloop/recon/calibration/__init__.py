"""Coil maps and GRAPPA kernels, and the scans that they come from."""
