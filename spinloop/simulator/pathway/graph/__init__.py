"""The extended phase graph: which configuration states exist, and how amplitudes pass through them."""
