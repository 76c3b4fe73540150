"""ISMRMRD files: those that spinloop writes, and those of other programs."""
