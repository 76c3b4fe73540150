"""The RF-spoiled gradient echo."""

from itertools import count
from typing import ClassVar

from pydantic import Field

from spinloop.data.timeline import Timeline
from spinloop.sequences.parts.gradients import lobes, shortest
from spinloop.sequences.parts.pulses import (
    Excitation,
    fat_saturation,
    interleaved,
    slice_positions,
    spoiling_phase,
    with_phase,
)
from spinloop.sequences.parts.readouts import Lobe, encoded_lines
from spinloop.sequences.parts.timing import Block, duration, labels, pause, slack
from spinloop.sequences.parts.writer import Writer
from spinloop.sequences.protocol import Sizes, SliceProtocol
from spinloop.sequences.scanners import Scanner

_SPOILER_CYCLES = 4  # Across the slice. The readout axis gets 2 across a pixel.


class Gre(SliceProtocol):
    """RF-spoiled 2D gradient echo: one line of each slice in every TR."""

    name: ClassVar[str] = "gre"
    longest_usual_tr: ClassVar[float] = 4.0

    matrix: Sizes = Field(default=(128, 128), description="one size or read and phase")
    te: float | None = Field(default=None, gt=0, le=1, description="s")
    tr: float | None = Field(default=None, gt=0, le=30, description="s")
    flip_deg: float = Field(default=8.0, gt=0, le=180)
    bandwidth: float = Field(default=1500.0, ge=10, description="Hz/pixel")
    echoes: int = Field(default=1, ge=1, le=32, description="all of one polarity; two give a field map")
    echo_spacing: float | None = Field(default=None, gt=0, le=1, description="s; by default the shortest")
    rf_spoiling_deg: float = Field(default=117.0, ge=0, lt=360, description="phase increment; 0 for none")
    fat_saturation: bool = True
    calibration_lines: int = Field(default=24, ge=12, description="central lines that are all read under acceleration")
    dummies: int = Field(default=64, ge=0, le=100_000, description="TRs before the first line")
    frames: int = Field(default=1, ge=1, le=65_535)

    def idle(self) -> dict[str, object]:
        return super().idle() | {
            "echo_spacing": self.echoes == 1 and "there is one echo",
            "calibration_lines": self.acceleration == 1 and "the scan is not accelerated",
        }

    def build(self, scanner: Scanner) -> Timeline:
        writer = Writer(scanner, self.placement)
        system, (width, height) = writer.system, self.matrix
        pulse = Excitation.sinc(self.flip_deg, self.thickness, self.pulse_duration, scanner)
        lobe = Lobe.of("x", self.fov[0], width, self.bandwidth, system, oversampling=self.oversampling)
        saturation = fat_saturation(scanner, 1.5 * _SPOILER_CYCLES / self.thickness) if self.fat_saturation else []
        edge = height // 2 / self.fov[1]
        before = {"x": -lobe.gradient.area / 2, "z": -pulse.half_area}
        after = {"x": 2 * width / self.fov[0] - lobe.gradient.area / 2, "z": _SPOILER_CYCLES / self.thickness}
        prephase, spoil = shortest(system, edge, *before.values()), shortest(system, edge, *after.values())
        te = pulse.tail + prephase + lobe.duration / 2
        te_wait = slack("TE", self.te, te, f"{self.bandwidth:g} Hz/pixel", system)
        back = shortest(system, lobe.gradient.area)
        apart = slack("An echo spacing of", self.echo_spacing, lobe.duration + back, "this bandwidth", system)
        busy = duration(*saturation) + pulse.duration + prephase + te_wait + lobe.duration + spoil
        busy += (self.echoes - 1) * (lobe.duration + back + apart)
        tr = writer.repetition_time(self.tr, busy, self.slices, "slice(s) at this TE")
        positions = slice_positions(self.slices, self.thickness, self.gap)

        def shot(number: int, line: int, phase: float, read: bool) -> list[Block]:
            ky, echoes = (line - height // 2) / self.fov[1], list[Block]()
            for echo in range(self.echoes):
                echoes += [lobes({"x": -lobe.gradient.area}, back, system), pause(apart, system)] if echo else []
                echoes += [lobe.block(1, phase if read else None) + (labels(ECO=echo) if self.echoes > 1 else [])]
            return [
                *with_phase(saturation, phase),
                pulse.block(positions[number], phase),
                lobes({**before, "y": ky}, prephase, system) + labels(SLC=number),
                pause(te_wait, system),
                *echoes,
                lobes({**after, "y": -ky}, spoil, system),
            ]

        numbers = count()

        def repetition(line: int, read: bool) -> None:
            phase = spoiling_phase(next(numbers), self.rf_spoiling_deg)
            writer.spread(tr, shot, interleaved(self.slices), line, phase, read)

        regular = encoded_lines(height, self.partial_fourier, self.acceleration)
        first = height // 2 - self.calibration_lines // 2
        central = range(max(first, 0), min(first + self.calibration_lines, height)) if self.acceleration > 1 else ()
        writer.noise_scan(lobe.adc.num_samples, lobe.adc.dwell)
        for _ in range(self.dummies):
            repetition(height // 2, False)
        for frame in range(self.frames):
            if frame:
                writer.next_frame()
            for line in sorted({*regular, *central}):
                writer.set(LIN=line, REF=line in central, IMA=line in central)
                repetition(line, True)
        return writer.timeline(self.name, self.definitions(te + te_wait, tr, self.flip_deg))
