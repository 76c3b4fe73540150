"""Encoding operators, as sigpy Linops. Voxel i of n is at i - n // 2, and k is in cycles per field of view."""
