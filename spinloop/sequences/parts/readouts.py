"""The readout lobe, and the EPI train that every echo-planar builder uses."""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pypulseq as pp

from spinloop.errors import InputError
from spinloop.sequences.parts.gradients import lobes, shortest
from spinloop.sequences.parts.timing import Block, Event, System, Unreachable, changed, labels, round_up

_SAMPLE_MULTIPLE = 4
_ADC_DELAY_RASTER = 1e-6


@dataclass(frozen=True, eq=False)
class Lobe:
    """A readout `gradient` with its `adc`, in a block of length `duration`. k is zero at the block's middle."""

    gradient: Event
    adc: Event
    duration: float

    @classmethod
    def of(
        cls,
        axis: str,
        fov: float,
        size: int,
        bandwidth: float,
        system: System,
        *,
        oversampling: int = 1,
        ramp_sampling: bool = False,
        margin: float = 0.0,
    ) -> "Lobe":
        """`size` pixels across `fov` at `bandwidth` Hz per pixel, with `margin` s free of samples at each end.

        The dwell time is the nearest on the raster. With `ramp_sampling` the samples reach down the ramps to
        the margins, and `bandwidth` holds on the flat top.
        """
        raster, step = system.grad_raster_time, system.adc_raster_time
        dwell = round(max(round(1 / (bandwidth * size * oversampling) / step), 1) * step, 12)
        amplitude = 1 / (fov * dwell * oversampling)
        if amplitude > system.max_grad:
            slowest = round_up(1 / (fov * system.max_grad * oversampling), step)
            most = math.floor(1 / (slowest * size * oversampling))
            raise Unreachable(
                f"A bandwidth of {bandwidth:g} Hz/pixel is too high for {size} pixels in {fov * 1e3:g} mm; "
                f"the maximum is {most:g} Hz/pixel.",
                bandwidth=most,
                sampling_rate=most * size,
            )
        ramp = round_up(amplitude / system.max_slew, raster)
        margin = max(margin, system.adc_dead_time) + _ADC_DELAY_RASTER
        samples = _SAMPLE_MULTIPLE * math.ceil(size * oversampling / _SAMPLE_MULTIPLE)
        flat = round_up(samples * dwell, raster)
        if ramp_sampling and ramp > margin:
            # More samples reach further down the ramps, and so need less of a flat top for the same span of k.
            for count in range(samples, samples + math.ceil(2 * ramp / dwell), _SAMPLE_MULTIPLE):
                lost = (count - size * oversampling) * dwell
                sloped = min(math.sqrt(lost * ramp), ramp - margin)
                needed = max(round_up(count * dwell - 2 * sloped, raster), 0.0)
                if needed < flat:
                    samples, flat = count, needed
        lead = max(round_up(margin - ramp + (samples * dwell - flat) / 2, raster), 0.0)
        total = round(2 * lead + 2 * ramp + flat, 12)
        gradient = pp.make_trapezoid(
            axis, amplitude=amplitude, rise_time=ramp, flat_time=flat, delay=lead, system=system
        )
        grid = max(_ADC_DELAY_RASTER, system.rf_raster_time)
        delay = round((total - samples * dwell) / 2 / grid) * grid
        return cls(gradient, pp.make_adc(samples, dwell=dwell, delay=delay, system=system), total)

    @cached_property
    def _signed(self) -> dict[int, Block]:
        return {sign: [pp.scale_grad(self.gradient, sign), pp.make_delay(self.duration)] for sign in (1, -1)}

    def block(self, sign: int = 1, phase: float | None = 0.0) -> Block:
        """The lobe with this polarity, received with `phase` (rad), or with None not at all."""
        if phase is None:
            return list(self._signed[sign])
        adc = copy(self.adc)
        adc.phase_offset = phase
        return [*self._signed[sign], adc]


def encoded_lines(size: int, partial_fourier: float = 1.0, step: int = 1) -> range:
    """The lines of a matrix that are read: every `step`th, through the centre, leaving out the first ones."""
    before = min(size // 2, max(round(size * partial_fourier) - (size - size // 2), 1))
    return range(size // 2 - before // step * step, size, step)


@dataclass(frozen=True, eq=False)
class EpiTrain:
    """Lobes of alternating sign, with blips along `axis` that are centred between them.

    `size` lines span `fov`, and a blip moves by `step` of them.
    """

    lobe: Lobe
    axis: str
    fov: float
    size: int
    step: int
    blip_time: float
    system: System

    @classmethod
    def of(
        cls,
        axes: str,
        fov: tuple[float, float],
        matrix: tuple[int, int],
        bandwidth: float,
        system: System,
        *,
        step: int = 1,
        oversampling: int = 1,
        ramp_sampling: bool = True,
    ) -> "EpiTrain":
        """`axes`, `fov` and `matrix` name the read direction, then the phase direction."""
        area, raster = step / fov[1], system.grad_raster_time
        half = round_up(max(shortest(system, area) / 2, area / system.max_grad), raster)
        lobe = Lobe.of(
            axes[0],
            fov[0],
            matrix[0],
            bandwidth,
            system,
            oversampling=oversampling,
            ramp_sampling=ramp_sampling,
            margin=half if system.split_blips else 2 * half,
        )
        return cls(lobe, axes[1], fov[1], matrix[1], step, 2 * half, system)

    @property
    def spacing(self) -> float:
        return self.lobe.duration

    def k_start(self, first_line: int, sign: int = 1) -> dict[str, float]:
        """The moment by axis that must come before a train that starts with this line and polarity."""
        return {
            self.lobe.gradient.channel: -sign * self.lobe.gradient.area / 2,
            self.axis: self.k_of(first_line),
        }

    def k_end(self, lines: Sequence[int], sign: int = 1) -> dict[str, float]:
        """The moment by axis after a train of `lines` that started with this polarity."""
        return self.k_start(lines[-1], sign * (-1) ** len(lines))

    def k_of(self, line: int) -> float:
        return (line - self.size // 2) / self.fov

    def time_to_centre(self, lines: range) -> float:
        """From the start of the train to the moment at which it would cross the centre of k-space."""
        return ((self.size // 2 - lines.start) / lines.step + 0.5) * self.spacing

    @cached_property
    def _blips(self) -> dict[tuple[bool, bool], Event]:
        """The halves of the blips before and after a line, in one event; or all of the blip after it."""
        half, end = self.blip_time / 2, self.spacing
        if not self.system.split_blips:
            (blip,) = lobes({self.axis: self.step / self.fov}, self.blip_time, self.system)
            blip.delay = round(end - self.blip_time, 12)
            return {(False, True): blip, (True, True): blip}
        peak = self.step / self.fov / half
        times = np.round([0, half, end - half, end], 12)
        return {
            (before, after): pp.make_extended_trapezoid(
                self.axis, times=times, amplitudes=peak * np.array([before, 0, 0, after]), system=self.system
            )
            for before, after in ((False, True), (True, True), (True, False))
        }

    def blocks(self, lines: Sequence[int], sign: int = 1, phase: float | None = 0.0) -> list[Block]:
        """One block for each of `lines`, with a blip wherever the line changes. `phase` is as in `Lobe.block`."""
        blocks = []
        for i, line in enumerate(lines):
            polarity = sign * (-1) ** i
            block = self.lobe.block(polarity, phase)
            moves = i > 0 and lines[i - 1] != line, i + 1 < len(lines) and lines[i + 1] != line
            if moves in self._blips:
                block.append(self._blips[moves])
            blocks.append(block if phase is None else block + labels(LIN=line, REV=polarity < 0))
        return blocks


@dataclass(frozen=True, eq=False)
class TiltedTrain(EpiTrain):
    """A train with a z gradient of `tilt` times the readout's, and with blips on z too.

    So that both fit the slew rate, the blips have blocks of their own, which last `blip_time`.
    """

    tilt: float

    @classmethod
    def around(cls, train: EpiTrain, tilt: float, z_blip: float) -> "TiltedTrain":
        """`z_blip` is the largest step of kz, in 1/m."""
        system, gradient = train.system, train.lobe.gradient
        most = min(system.max_grad, system.max_slew * gradient.rise_time) / gradient.amplitude
        if abs(tilt) > most * (1 + 1e-9):
            raise InputError(
                f"A tilt of {tilt:g} is too steep for this readout; the maximum is {int(most * 100) / 100:g}."
            )
        gap = shortest(system, train.step / train.fov, z_blip)
        return cls(train.lobe, train.axis, train.fov, train.size, train.step, gap, system, tilt)

    @property
    def spacing(self) -> float:
        return self.lobe.duration + self.blip_time

    def time_to_centre(self, lines: range) -> float:
        return super().time_to_centre(lines) - self.blip_time / 2

    def stepped(self, lines: Sequence[int], kz: np.ndarray, phases: np.ndarray | None, shift: float) -> list[Block]:
        """`lines` at their `kz`, received with `phases` (rad) or not at all, and moved by `shift` m along x."""
        blocks = []
        for i, line in enumerate(lines):
            sign = (-1) ** i
            block = self.lobe.block(sign, None if phases is None else 0.0)
            if phases is not None:
                adc = block[-1]
                adc.freq_offset = -shift * sign * self.lobe.gradient.amplitude
                adc.phase_offset = (phases[i] - np.pi * adc.freq_offset * adc.num_samples * adc.dwell) % (2 * np.pi)
                block += labels(LIN=line, REV=sign < 0)
            if self.tilt:
                block.append(changed(pp.scale_grad(self.lobe.gradient, sign * self.tilt), channel="z"))
            if i:
                steps = {self.axis: (line - lines[i - 1]) / self.fov, "z": kz[i] - kz[i - 1]}
                blocks.append(lobes(steps, self.blip_time, self.system))
            blocks.append(block)
        return blocks
