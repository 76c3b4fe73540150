"""A multiband scan as lines: its single-band calibration, and its frames with the patterns that they were read in.

Every shot is demodulated so that the lowest band of its packet stands still. Each other band is then a shifted
image, alike in calibration and frames. The methods solve for those, and `unshifted` moves them back.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import fft

from spinloop.data.raw import RawData
from spinloop.data.timeline import Timeline
from spinloop.errors import InputError
from spinloop.kspace.record import Layout
from spinloop.parallel import serial, thread_map
from spinloop.recon.calibration.espirit import espirit, own_scale
from spinloop.recon.epi.ghosts import odd_even_phase
from spinloop.recon.epi.lines import Lines, units
from spinloop.recon.epi.navigators import to_k
from spinloop.recon.noise import noise_covariance, whitener


def multiband_layout(timeline: Timeline) -> Layout:
    """The layout of the frames, whose slices are the packets."""
    layout, bands = Layout(timeline), timeline.numbers("Multiband")
    if bands is None or not layout.geometry.cartesian or layout.geometry.dimensions != 2:
        raise InputError(f"{timeline.name} is no Cartesian scan with the definition Multiband. Use the method fourier.")
    if len({len(adcs) for adcs in layout.images}) > 1 or layout.geometry.matrix[1] % len(layout.images[0]):
        raise InputError(f"Each shot of {timeline.name} must read every Rth line of all k-space. Use the method rss.")
    return layout


def calibration_shots(layout: Layout) -> np.ndarray:
    """The ADCs (slice, frame, line) of the single-band calibration."""
    timeline, size = layout.timeline, int(layout.geometry.matrix[1])
    adcs, slices = (
        np.flatnonzero(layout.reference),
        len(layout.geometry.positions) * int(timeline.definitions["Multiband"]),
    )
    if not len(adcs):
        raise InputError(
            f"{timeline.name} has no single-band calibration (label REF). Design it with calibration of 1 or more, "
            "or give the raw data of a scan that has one as the setting 'reference'."
        )
    number, frame, line = timeline.label("SLC")[adcs], timeline.label("AVG")[adcs], layout.line[adcs, 0]
    table = np.full((slices, frame.max() + 1, size), -1)
    own = (number >= 0) & (number < slices) & (line >= 0) & (line < size)
    table[number[own], frame[own], line[own]] = adcs[own]
    if table.min() < 0:
        missing = np.argwhere(table < 0)[0]
        raise InputError(
            f"The calibration of {timeline.name} lacks line {missing[2]} of slice {missing[0]}. It needs every line of "
            f"all {slices} slices, with the labels SLC and AVG."
        )
    return table


class MultibandScan:
    """Lines are whitened, (coil, line, x), and in units in which a unitary inverse FFT gives the image."""

    def __init__(self, raw: RawData, reference: RawData | None = None, ghost_correction: bool = True) -> None:
        self.layout, self.ghost_correction = multiband_layout(raw.timeline), ghost_correction
        self._lines = Lines(raw, self.layout, False)
        self._source = Lines(reference, multiband_layout(reference.timeline), False) if reference else self._lines
        self._table, g = calibration_shots(self._source.layout), self.layout.geometry
        self.packets, self.step = len(g.positions), int(g.matrix[1]) // len(self.layout.images[0])
        self.positions = self._source.layout.position[self._table[:, 0, 0]]
        self.geometry = replace(g, positions=self.positions)
        self._frames = np.array(self.layout.images).reshape(self.layout.volumes, self.packets, -1)
        self._white = whitener(noise_covariance(raw, self.layout), raw.coils)
        if reference:
            self._check_match(raw, reference)

    def _kz(self, lines: Lines, adcs: np.ndarray) -> np.ndarray:
        """(adc, 2): kz in the middle of each ADC, and its slope against k along the readout."""
        k = (lines.layout.trajectory.k(adcs) @ lines.geometry.axes.T).reshape(len(adcs), -1, 3)
        slope = (k[:, -1, 2] - k[:, 0, 2]) / (k[:, -1, 0] - k[:, 0, 0])
        return np.column_stack([k[:, 0, 2] - slope * k[:, 0, 0], slope])

    def _check_match(self, raw: RawData, reference: RawData) -> None:
        def traits(lines: Lines, data: RawData) -> dict[str, np.ndarray]:
            layout, (adcs, times) = lines.layout, lines.layout.echoes
            return {
                "number of coils": np.array(data.coils),
                "multiband factor": np.array(int(data.timeline.definitions["Multiband"])),
                "field of view and thickness (mm)": layout.geometry.fov * 1e3,
                "centre (mm)": layout.geometry.offset * 1e3,
                "axes (‰)": layout.geometry.axes * 1e3,
                "matrix": layout.geometry.matrix[:2],
                "packets' positions (mm)": layout.geometry.positions * 1e3,
                "lines in a shot": np.array(len(layout.images[0])),
                "TE (ms)": np.rint(1e3 * (times[0, 0] - layout.trajectory.origins[adcs[0, 0], 3])),
                "echo spacing (µs)": 1e6 * np.diff(data.timeline.adc_starts[layout.images[0][:2]]),
            }

        pairs = zip(traits(self._lines, raw).items(), traits(self._source, reference).values(), strict=True)
        for (name, own), other in pairs:
            if own.shape != other.shape or np.abs(own - other).max() > (1 if "TE" in name else 0.05):
                raise InputError(
                    f"The calibration's {name} is {np.round(other, 2).tolist()}, and the data's "
                    f"{np.round(own, 2).tolist()}. Scan it with the data's protocol and coils."
                )
        adcs = self._frames[0, 0]
        twins = self._table[0, 0, self.layout.line[adcs, 0]]
        if not np.allclose(self._kz(self._lines, adcs), self._kz(self._source, twins), atol=0.02):
            raise InputError(
                "The calibration has other CAIPI or VAT gradients than the data. Scan it with the same shift."
            )

    @serial()
    def _read(self, lines: Lines, adcs: np.ndarray, packet: int) -> np.ndarray:
        """(…, coil, line, x) of `adcs` (…, line), with the receiver's phase undone and the lowest band at rest."""
        flat, timeline = adcs.ravel(), lines.raw.timeline
        events = timeline.adc[timeline.adc_blocks[flat]].tolist()
        receiver = {event: timeline.adc_events[event].receiver_phase(lines.raw.field) for event in set(events)}
        middle = self.positions[packet] * lines.geometry.axes[2] + lines.geometry.offset
        phase = 2 * np.pi * lines.layout.trajectory.k(flat) @ middle
        phase -= np.concatenate([receiver[event] for event in events])
        profiles = lines.regridded(
            self._white @ lines.raw.read(flat) * np.exp(1j * phase).astype(np.complex64), flat, 0.0
        )
        return np.moveaxis(profiles.reshape(len(profiles), *adcs.shape, -1), 0, -3) * units(lines.geometry)[0, 0]

    @cached_property
    def ghosts(self) -> np.ndarray:
        """(slice, x): the odd/even phase of each slice, from its shot without blips."""
        layout, phases = self._source.layout, np.zeros((len(self.positions), self.geometry.matrix[0]))
        for number in range(len(phases)) if self.ghost_correction else ():
            adcs = np.flatnonzero(layout.navigator & (layout.timeline.label("SLC") == number))
            if len(adcs):
                phases[number] = odd_even_phase(
                    self._read(self._source, adcs, number % self.packets), layout.reverse[adcs]
                )
        return phases

    def _common_ghost(self, packet: int) -> np.ndarray:
        return self.ghosts[packet :: self.packets].mean(axis=0)

    def own_ghosts(self, packet: int, offset: int) -> np.ndarray:
        """(band, 1, line, x): the factors that turn the packet's common correction into each slice's own."""
        reverse = self._source.layout.reverse[self._table[packet, 0, offset :: self.step]]
        rest = self.ghosts[packet :: self.packets] - self._common_ghost(packet)
        return np.exp(1j * np.where(reverse, 1, -1)[:, None] * rest[:, None, None]).astype(np.complex64)

    def _corrected(self, lines: Lines, adcs: np.ndarray, packet: int, ghost: np.ndarray) -> np.ndarray:
        turn = np.exp(np.array([[-1j], [1j]]) * ghost).astype(np.complex64)[lines.layout.reverse[adcs].astype(int)]
        return self._read(lines, adcs, packet) * turn[..., None, :, :]

    def calibration(self, packet: int) -> np.ndarray:
        """(frame, band, coil, line, x), each slice with its own ghost correction."""
        numbers = range(packet, len(self.positions), self.packets)
        return np.stack(
            [self._corrected(self._source, self._table[n], packet, self.ghosts[n]) for n in numbers], axis=1
        )

    def frames(self, packet: int, frames: slice | np.ndarray) -> np.ndarray:
        """(frame, coil, line, x) of the lines that were read, with the mean ghost correction of the packet."""
        return self._corrected(self._lines, self._frames[frames, packet], packet, self._common_ghost(packet))

    def _band_factor(self, lines: Lines, adc: int, place: float) -> complex:
        """The phase that the excitation of this ADC gives to the signal from `place`."""
        timeline, pulse = lines.raw.timeline, lines.layout.trajectory.excitation[adc]
        rf = timeline.rf_events[timeline.rf[timeline.rf_blocks[pulse]]]
        resonance = place * timeline.gradients(timeline.pulse_centres[[pulse]])[0] @ lines.geometry.axes[2]
        t = (rf.shape.edges[1:] + rf.shape.edges[:-1]) / 2
        phase = rf.phase + 2 * np.pi * (rf.frequency * t - resonance * (t - rf.centre))
        return np.sign(np.sum(rf.amplitude * rf.shape.values * np.diff(rf.shape.edges) * np.exp(1j * phase))).conj()

    def patterns(self, packet: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The bands' factors (pattern, band) against the calibration, each pattern's first line, and the frames'."""
        timeline, adcs = self.layout.timeline, self._frames[:, packet, 0]
        keys = timeline.rf[timeline.rf_blocks[self.layout.trajectory.excitation[adcs]]], self.layout.line[adcs, 0]
        _, first, which = np.unique(np.column_stack(keys), axis=0, return_index=True, return_inverse=True)
        numbers = range(packet, len(self.positions), self.packets)
        single = [self._band_factor(self._source, self._table[n, 0, 0], self.positions[n]) for n in numbers]
        together = [[self._band_factor(self._lines, adc, self.positions[n]) for n in numbers] for adc in adcs[first]]
        return np.divide(together, single), keys[1][first], which

    def maps(self, calibration: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """ESPIRiT's maps (coil, band, x, y) from a packet's mean `calibration`, and the factor to the coils' scale."""
        k = to_k(calibration).swapaxes(-1, -2)
        maps = np.stack(thread_map(lambda own: espirit(own, 24), k), axis=1)
        # They take the phase of a smooth image. ESPIRiT's own has jumps, which a shift by part of a voxel would spread.
        x, y = (np.cos(np.pi * np.clip((np.arange(n) - n // 2) / 24, -0.5, 0.5)) ** 2 for n in k.shape[2:])
        smooth = fft.fftshift(fft.ifft2(fft.ifftshift(k * np.outer(x, y), axes=(2, 3))), axes=(2, 3))
        maps *= np.exp(1j * np.angle(np.einsum("bcxy,cbxy->bxy", smooth, maps.conj())))
        return maps, own_scale(maps, self._white)

    @cached_property
    def _encoding(self) -> np.ndarray:
        return self._kz(self._source, self._table[0, 0])

    def unshifted(self, images: np.ndarray, packet: int) -> np.ndarray:
        """`images` (frame, band, x, y) with each band back in its place."""
        (kz, tilt), g = self._encoding.T, self.geometry
        heights = self.positions[packet :: self.packets] - self.positions[packet]
        k = fft.fftfreq(g.matrix[0], g.voxel_size[0])[:, None] * tilt[0] + fft.ifftshift(kz)
        if np.abs(k).max() * heights.max() < 1e-3:
            return images
        return fft.ifft2(fft.fft2(images) * np.exp(2j * np.pi * heights[:, None, None] * k).astype(np.complex64))


def to_images(lines: np.ndarray) -> np.ndarray:
    """(…, x, y) from all `lines` (…, line, x)."""
    return fft.fftshift(fft.ifft(fft.ifftshift(lines.swapaxes(-1, -2), axes=-1), norm="ortho"), axes=-1)
