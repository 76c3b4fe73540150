"""The ismrmrd package, and the standard's names."""

import warnings

import numpy as np

# Importing it turns every warning on, over the user's own filters.
with warnings.catch_warnings():
    import ismrmrd as ismrmrd
    from ismrmrd import xsd as xsd

TO_PATIENT = np.array([-1, -1, 1])
"""From RAS to ISMRMRD's LPS, and back."""

COUNTERS = {
    "kspace_encode_step_1": "LIN",
    "kspace_encode_step_2": "PAR",
    "average": "AVG",
    "slice": "SLC",
    "contrast": "ECO",
    "phase": "PHS",
    "repetition": "REP",
    "set": "SET",
    "segment": "SEG",
}
"""The Pulseq label of each counter."""


def bit(name: str) -> np.uint64:
    """The mask of the flag ACQ_`name`."""
    return np.uint64(1 << getattr(ismrmrd, f"ACQ_{name}") - 1)
