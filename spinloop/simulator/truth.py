"""The image that a perfect scan would give."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import fft

from spinloop.data.geometry import Geometry
from spinloop.data.image import Series
from spinloop.kspace.record import Layout
from spinloop.parallel import threads
from spinloop.phantoms.coils import Coils
from spinloop.phantoms.objects import Phantom
from spinloop.simulator.matter import Matter
from spinloop.simulator.pathway.engine import PathwayEngine
from spinloop.simulator.pulses import DIFFUSION
from spinloop.simulator.scan import coil_array, main_field
from spinloop.simulator.schedule import Schedule

DEFINITION = (
    "The truth is the magnitude of the transverse magnetisation at the instant when each slice of each frame "
    "crosses the centre of k-space, times the root sum of squares of the coil sensitivities, averaged over the "
    "slice and limited to the image's own k-space grid. It has the sequence's contrast, slice profile, B1 and "
    "dephasing, and any activation. It has no distortion, chemical shift, blurring, ghost, aliasing, noise, "
    "physiology, motion or scanner imperfection. Image and truth are both in units of relaxed water, and no "
    "scale is fitted between them."
)


class _Combined:
    """The root sum of squares of an array's sensitivities, as one coil.

    With the `borders` between slices along `normal`, it is one coil for each slice, which blend over a voxel's `width`.
    """

    def __init__(self, coils: Coils, borders: np.ndarray, normal: np.ndarray, width: float) -> None:
        self._coils, self._borders, self._normal, self._width = coils, borders, normal, width
        self.noise_covariance = np.eye(len(borders) + 1)

    def sensitivities(self, positions: np.ndarray) -> np.ndarray:
        above = np.clip(((positions @ self._normal)[:, None] - self._borders) / self._width + 0.5, 0, 1)
        shares = -np.diff(above, prepend=1, append=0)
        return (np.linalg.norm(self._coils.sensitivities(positions), axis=1, keepdims=True) * shares).astype(
            np.complex64
        )


def truth(
    layout: Layout,
    subject: Phantom,
    coils: Coils | None = None,
    *,
    geometry: Geometry | None = None,
    field: float | None = None,
    tolerance: float = 1e-3,
) -> Series:
    """The volumes of `layout` as `DEFINITION` says, on its grid or on `geometry`.

    If that has several times as many slices, those of the layout are the packets of a multiband scan.
    """
    grid, field = geometry or layout.geometry, main_field(subject, field)
    still = replace(subject, changes=tuple(change for change in subject.changes if change.quantity == "r2_prime"))
    matter = Matter.of(still, field)
    schedule = Schedule(layout.timeline, field, diffusion=bool(matter.spins[DIFFUSION].any()))
    adcs, times = layout.echoes
    order = np.argsort(times, axis=None)[: np.count_nonzero(adcs >= 0)]
    encoded = grid.axes[: grid.dimensions]
    undo = layout.trajectory.at(adcs.flat[order], times.flat[order]) @ encoded.T @ encoded
    k_grid = grid.k_grid().transpose(2, 1, 0, 3).reshape(-1, grid.matrix[0], 3)
    schedule.freeze(times.flat[order], undo, k_grid)
    moved = np.exp(2j * np.pi * k_grid @ grid.offset).astype(np.complex64).ravel()
    # Of slices that are excited together, each takes the magnetisation that lies nearest to it.
    places, packets = grid.positions, adcs.shape[1]
    bands = len(places) // packets
    borders = (places[1:] + places[:-1]) / 2 if bands > 1 else np.zeros(0)
    combined = _Combined(coil_array(coils, subject), borders, grid.axes[2], np.abs(grid.axes[2]) @ subject.voxel_size)
    nearest = np.argmin(np.abs(places.reshape(bands, packets, 1) - places[: len(borders) + 1]), axis=0)
    gather = (nearest[:, None] == np.arange(bands)[:, None]).astype(np.float32)
    engine = PathwayEngine(matter, schedule, combined, max(tolerance, 1e-5))
    number = np.full(adcs.shape, -1)
    number.flat[order] = np.arange(len(order))
    volume = np.float32(np.prod(grid.voxel_size) * 1e9)

    def chunks() -> Iterator[np.ndarray]:
        for part in grid.chunks(layout.volumes):
            own = number[part]
            low, high = own[own >= 0].min(), own.max() + 1
            k = engine.signal(slice(low, high)).reshape(len(borders) + 1, high - low, -1) * moved
            k = (gather @ k.swapaxes(0, 1)[np.maximum(own - low, 0)]) * (own >= 0)[..., None, None]
            k = k.swapaxes(1, 2).reshape(-1, *grid.matrix[::-1])
            images = fft.fftshift(np.abs(fft.ifftn(k, axes=(1, 2, 3), workers=threads())), axes=(1, 2, 3)) / volume
            yield images.reshape(len(own), *grid.shape[::-1]).T

    return Series(layout.volumes, grid.affine, layout.frame_time, chunks)
