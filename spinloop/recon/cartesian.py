"""Cartesian scans, EPI included: root sum of squares, or SENSE with ESPIRiT maps."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import sigpy as sp

from spinloop.errors import InputError
from spinloop.formats.layout import Layout
from spinloop.formats.raw import RawData
from spinloop.parallel import thread_map
from spinloop.recon.coils import SMALLEST_CALIBRATION, espirit, own_scale
from spinloop.recon.lines import Lines
from spinloop.recon.operators import cartesian_sense, least_squares


def has_gaps(mask: np.ndarray) -> bool:
    """Whether lines are missing between others, and not only at an edge as under partial Fourier."""
    return any(np.any(np.diff(np.flatnonzero(row)) > 1) for rows in (mask, mask.T) for row in rows)


def calibration_width(mask: np.ndarray) -> int:
    """The size of the largest square around the centre in which all lines were read."""
    width = 0
    while width < min(24, max(mask.shape)):
        spans = tuple(
            slice(max(n // 2 - (width + 1) // 2, 0), n // 2 - (width + 1) // 2 + width + 1) for n in mask.shape
        )
        if not mask[spans].all():
            break
        width += 1
    return width


class Cartesian:
    """Lines that partial Fourier leaves out count as zero."""

    def __init__(
        self,
        raw: RawData,
        layout: Layout,
        white: np.ndarray,
        damping: float,
        iterations: int,
        ghost_correction: bool,
    ) -> None:
        self.layout, self.lines = layout, Lines(raw, layout, ghost_correction)
        self.white, self.damping, self.iterations = white, damping, iterations

    def _grid(self, adcs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.lines.gridded(self.lines.profiles(adcs), adcs)

    @cached_property
    def undersampled(self) -> bool:
        first = next(adcs for adcs in self.layout.images if len(adcs))
        return has_gaps(self._grid(first)[1])

    @cached_property
    def _maps(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each slice the whitened maps (coil, x, y, z), and the factor to the image's units."""
        layout, slices = self.layout, len(self.layout.geometry.positions)
        crop = 0.5 if self.undersampled else 0.0

        def calibrate(lines: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
            grid, width = np.tensordot(self.white, lines[0], 1), calibration_width(lines[1])
            if width < min(SMALLEST_CALIBRATION, len(lines[1])):
                raise InputError(
                    f"SENSE needs {SMALLEST_CALIBRATION} neighbouring lines at the centre of k-space, and the scan has "
                    f"{width}. Add reference lines with the label REF, or use the method rss, which leaves aliasing."
                )
            if grid.shape[3] == 1:
                maps = espirit(sp.fft(grid[..., 0], axes=(1,)), width, crop)[..., None]
            else:
                maps = np.stack(thread_map(lambda x: espirit(grid[:, x], width, crop), range(grid.shape[1])), axis=1)
            return maps, own_scale(maps, self.white) * self.lines.units

        sources = []
        for number in range(slices):
            reference = np.flatnonzero(layout.reference & (layout.slice == number))
            if len(reference):
                frame = layout.timeline.label("REP")[reference]
                sources.append(self._grid(reference[frame == frame[0]]))
            else:
                sources.append(self._grid(next(adcs for adcs in layout.images[number::slices] if len(adcs))))
        return thread_map(calibrate, sources, "Coil maps")

    def _image(self, grid: np.ndarray, mask: np.ndarray, number: int, sense: bool) -> np.ndarray:
        if not sense:
            images = sp.ifft(grid, axes=(2, 3)) * self.lines.units
            return images[0] if len(images) == 1 else np.linalg.norm(images, axis=0)
        maps, units = self._maps[number]
        operator, data = cartesian_sense(maps, mask), np.tensordot(self.white, grid, 1)
        return units * (
            least_squares(operator, data, self.damping, self.iterations) if has_gaps(mask) else operator.H(data)
        )

    def chunks(self, sense: bool) -> Iterator[np.ndarray]:
        layout, geometry = self.layout, self.layout.geometry
        slices = len(geometry.positions)
        if sense:
            self._maps  # noqa: B018 (made before the threads need them)
        for part in geometry.chunks(layout.volumes):
            images = layout.images[part.start * slices : part.stop * slices]
            adcs = np.sort(np.concatenate(images))
            profiles = self.lines.profiles(adcs)

            def image(
                number: int, images: list = images, adcs: np.ndarray = adcs, profiles: np.ndarray = profiles
            ) -> np.ndarray:
                own = images[number]
                return self._image(
                    *self.lines.gridded(profiles[:, np.searchsorted(adcs, own)], own), number % slices, sense
                )

            yield geometry.stack(thread_map(image, range(len(images))))
