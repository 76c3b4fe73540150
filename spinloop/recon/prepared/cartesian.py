"""Cartesian scans, EPI included: root sum of squares, or SENSE with ESPIRiT maps."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import sigpy as sp

from spinloop.data.raw import RawData
from spinloop.errors import InputError
from spinloop.formats.scans import read_raw
from spinloop.kspace.record import Layout
from spinloop.parallel import thread_map
from spinloop.recon.calibration.espirit import SMALLEST_CALIBRATION, espirit, own_scale
from spinloop.recon.epi.lines import Lines, units
from spinloop.recon.epi.shots import Shots
from spinloop.recon.epi.unnavigated import focus_by_image, focus_by_reference
from spinloop.recon.field import field_on, unwarping
from spinloop.recon.interpolation import refined
from spinloop.recon.methods.options import Options
from spinloop.recon.operators.sense import CartesianSense
from spinloop.recon.partial_fourier import form_image
from spinloop.recon.solvers.iterative import least_squares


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
    """The steps are: regridding and odd/even phase, `Shots`, the transform, partial Fourier, interpolation, coils.

    `geometry` is the grid of the images, and `notes` holds what was estimated from the data.
    """

    def __init__(self, raw: RawData, layout: Layout, white: np.ndarray, options: Options) -> None:
        self.layout, self.white, self.options, g = layout, white, options, layout.geometry
        linear = options.ghost_correction and options.phase_reference == "off"
        self.lines, self.notes = Lines(raw, layout, linear, options.gradient_delay or 0.0), dict[str, float]()
        self.undersampled = has_gaps(self._grid(next(adcs for adcs in layout.images if len(adcs)))[1])
        if linear and options.reference:
            self.notes = focus_by_reference(self.lines, read_raw(options.reference), options.gradient_delay is None)
        elif linear and options.gradient_delay is None and not self.undersampled:
            self.notes = focus_by_image(self.lines)
        self._shots = Shots(self.lines, options.navigators, options.phase_reference)
        if options.field_map and (self.undersampled or g.dimensions != 2):
            raise InputError("A field map corrects 2D scans in which no lines are skipped. Leave it out.")
        self._field = field_on(options.field_map, g) if options.field_map else None
        self._unwarpings: dict[tuple[int, bytes], np.ndarray] = {}
        self._factors = options.factors(g)
        self.geometry = replace(g, matrix=g.matrix * self._factors)

    @cached_property
    def _offset(self) -> float:
        """Half a cell if the readout has an even size and straddles k = 0, which makes its band symmetric."""
        g = self.layout.geometry
        k = self.layout.trajectory.k(np.flatnonzero(self.layout.imaging)[:1]) @ g.axes[0] * g.fov[0]
        return 0.5 * (g.matrix[0] % 2 == 0 and np.abs(k).min() > 0.1)

    def _grid(self, adcs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.lines.gridded(self.lines.profiles(adcs), adcs)

    @cached_property
    def _maps(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each slice the whitened maps (coil, x, y, z), and the factor to the coils' own scale."""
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
            return maps, own_scale(maps, self.white)

        sources = []
        for number in range(slices):
            reference = np.flatnonzero(layout.reference & (layout.slice == number))
            if len(reference) and self.options.phase_reference == "off":
                frame = layout.timeline.label("REP")[reference]
                sources.append(self._grid(reference[frame == frame[0]]))
            else:
                adcs = next(adcs for adcs in layout.images[number::slices] if len(adcs))
                sources.append(self.lines.gridded(self._shots.corrected(self.lines.profiles(adcs), adcs), adcs))
        return thread_map(calibrate, sources, "Coil maps")

    def _unwarped(self, grid: np.ndarray, read: np.ndarray, adcs: np.ndarray, number: int) -> np.ndarray:
        assert self._field is not None
        timeline, line, times = self.layout.timeline, self.layout.line[adcs, 0], np.zeros(len(read))
        own = (line >= 0) & (line < len(read))
        times[line[own]] = (timeline.adc_starts[adcs] - self.layout.trajectory.origins[adcs, 3])[own]
        times = np.round(times - times[len(read) // 2], 7) * read + 0.0
        if (key := (number, times.tobytes())) not in self._unwarpings:
            self._unwarpings[key] = unwarping(self._field[..., number], times, read)
        return (self._unwarpings[key] @ grid[..., 0].transpose(1, 2, 0)).transpose(2, 0, 1)[..., None]

    def _image(self, profiles: np.ndarray, adcs: np.ndarray, number: int, sense: bool) -> np.ndarray:
        grid, mask = self.lines.gridded(profiles, adcs)
        if sense and has_gaps(mask):
            maps, data = self._maps[number][0], np.tensordot(self.white, grid, 1)
            images = least_squares(CartesianSense(maps, mask), data, self.options.damping, self.options.iterations)[
                None
            ]
        else:
            plain = self._field is None
            images = sp.ifft(grid, axes=(2, 3)) if plain else self._unwarped(grid, mask[:, 0], adcs, number)
            if sense:
                images = np.sum(self._maps[number][0].conj() * np.tensordot(self.white, images, 1), axis=0)[None]
        for axis, read in ((2, mask.sum(axis=1) > 0), (3, mask.sum(axis=0) > 0)):
            spanned = np.maximum.accumulate(read) & np.maximum.accumulate(read[::-1])[::-1]
            images = form_image(images, spanned, self.options.partial_fourier, axis)
        images = refined(images * self._maps[number][1] if sense else images, self._factors, self._offset)
        images = images * units(self.layout.geometry, self.geometry.matrix)
        return images[0] if len(images) == 1 else np.linalg.norm(images, axis=0)

    def chunks(self, sense: bool) -> Iterator[np.ndarray]:
        layout, geometry = self.layout, self.geometry
        slices = len(geometry.positions)
        if sense:
            self._maps  # noqa: B018 (made before the threads need them)
        for part in geometry.chunks(layout.volumes):
            images = layout.images[part.start * slices : part.stop * slices]
            adcs = np.sort(np.concatenate(images))
            profiles = self.lines.profiles(adcs)
            tasks = [
                (self._shots.corrected(profiles[:, np.searchsorted(adcs, own)], own), own, number % slices, sense)
                for number, own in enumerate(images)
            ]
            yield geometry.stack(thread_map(lambda task: self._image(*task), tasks))
