"""Rigid motion of the subject."""

from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from spinloop.errors import InputError

_Subject = TypeVar("_Subject", bound=Any)


@dataclass(frozen=True, eq=False)
class Motion:
    """From each of `times` (s) on, the point r of the subject is at R r + translation.

    `translations` (pose, 3) are in m. `rotations_deg` (pose, 3) turn about the isocentre: about x, then y,
    then z, right-handed. A pose starts with the first shot at or after its time; before the first the
    subject is at rest. The B0 and B1 maps move with the subject, and the receive coils stay.
    """

    times: np.ndarray
    translations: np.ndarray
    rotations_deg: np.ndarray

    def __init__(self, times: ArrayLike, translations: ArrayLike = 0.0, rotations_deg: ArrayLike = 0.0) -> None:
        starts = np.ravel(times).astype(float)
        if not len(starts) or not np.isfinite(starts).all() or np.any(np.diff(starts) <= 0):
            raise InputError("The times of a motion must rise, and there must be at least one.")
        object.__setattr__(self, "times", starts)
        for name, given in (("translations", translations), ("rotations_deg", rotations_deg)):
            values = np.asarray(given, float)
            if values.shape not in ((), (3,), (len(starts), 3)) or not np.isfinite(values).all():
                raise InputError(f"{name} needs finite (x, y, z) values for each of the {len(starts)} times.")
            object.__setattr__(self, name, np.broadcast_to(values, (len(starts), 3)))
        if np.abs(self.translations).max() > 0.25:
            raise InputError("A translation is over 0.25 m, which looks like mm. Give translations in m.")

    def poses(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """An index for each time into the distinct rotation matrices and translations, and those."""
        table = np.vstack([np.zeros(6), np.hstack([self.rotations_deg, self.translations])])
        held = table[np.searchsorted(self.times, times + 1e-9)]
        distinct, index = np.unique(held, axis=0, return_inverse=True)
        return index, Rotation.from_euler("xyz", distinct[:, :3], degrees=True).as_matrix(), distinct[:, 3:]

    def apply(self, subject: _Subject) -> _Subject:
        return replace(subject, motion=self)
