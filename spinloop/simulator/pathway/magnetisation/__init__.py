"""The first half of the engine: the transverse magnetisation of each readout, as a few maps times weights."""
