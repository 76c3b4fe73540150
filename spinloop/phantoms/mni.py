"""Where an object lies in MNI space."""

from dataclasses import dataclass

import numpy as np

ISOCENTRE_MNI = np.array([0.0, -0.017, 0.010])
"""The MNI coordinate, in m, that the built-in head has at the isocentre."""


@dataclass(frozen=True, eq=False)
class Shifted:
    """From positions (…, 3) in the scanner to MNI's, in m, for an object with this MNI coordinate at the isocentre."""

    isocentre: np.ndarray

    def __call__(self, positions: np.ndarray) -> np.ndarray:
        return positions + self.isocentre


HEAD = Shifted(ISOCENTRE_MNI)
