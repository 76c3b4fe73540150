"""The forward operator of one projection."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spinloop.errors import InputError
from spinloop.parallel import thread_map
from spinloop.recon.coils import whitener


def along_depth(matrices: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    """Add each pixel's matrix (a, b, m, n) times its `values` (a, b, n, frame) to `out`, which may be a view."""

    def add(row: int) -> None:
        out[row] += matrices[row] @ values[row]

    thread_map(add, range(len(matrices)))


@dataclass(frozen=True, eq=False)
class Forward:
    """y[a, b, coil] = Σ matrix[a, b, coil, h] · x[a, b, h]: the reference's coil images, summed along `axis`.

    Volumes x are (x, y, z, frame), relative to the reference, so a still object is 1 everywhere. Projections y
    are (a, b, coil, frame), where a and b are the other two of x, y and z. `covariance` is the coils' noise.
    """

    matrix: np.ndarray
    axis: int
    covariance: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """Of a volume."""
        return self.rss.shape

    @cached_property
    def rss(self) -> np.ndarray:
        """The norm (x, y, z) of each voxel's column."""
        return np.moveaxis(np.linalg.norm(self.matrix, axis=2), 2, self.axis)

    @cached_property
    def still(self) -> np.ndarray:
        """The projection (a, b, coil, 1) of the reference itself."""
        return self.matrix.sum(axis=3, keepdims=True)

    @cached_property
    def white(self) -> np.ndarray:
        """(coil, coil): Λ^(-1/2) Uᴴ of the covariance, up to a factor."""
        return whitener(self.covariance, self.matrix.shape[2])

    def __call__(self, volumes: np.ndarray) -> np.ndarray:
        if volumes.shape[:-1] != self.shape:
            raise InputError(f"The volumes are {volumes.shape}; the reference needs {self.shape} and then frames.")
        out = np.zeros((*self.matrix.shape[:3], volumes.shape[3]), np.complex64)
        along_depth(self.matrix, np.moveaxis(volumes.astype(np.complex64, copy=False), self.axis, 2), out)
        return out

    def checked(self, projections: np.ndarray) -> np.ndarray:
        """`projections` in the form for matrix products, if they have this operator's pixels and coils."""
        if projections.shape[:-1] != self.matrix.shape[:3]:
            raise InputError(
                f"The projections are {projections.shape}, and the reference needs {self.matrix.shape[:3]} and then "
                "frames. Use a reference with the data's matrix and coils."
            )
        return np.ascontiguousarray(projections, np.complex64)

    def change(self, projections: np.ndarray, phase_constraint: bool = True) -> np.ndarray:
        """How `projections` differ from `still`. The constraint first gives each pixel of each coil its phase."""
        if not phase_constraint:
            return self.checked(projections) - self.still
        return (np.abs(self.checked(projections)) - np.abs(self.still)) * np.sign(self.still)
