"""Multi-slice gradient-echo EPI."""

from typing import ClassVar

from pydantic import Field

from spinloop.data.timeline import Timeline
from spinloop.sequences.parts.gradients import lobes, shortest
from spinloop.sequences.parts.pulses import Excitation, interleaved, slice_positions, turning_saturations
from spinloop.sequences.parts.readouts import EpiTrain, encoded_lines
from spinloop.sequences.parts.timing import Block, duration, labels, pause, slack
from spinloop.sequences.parts.writer import Writer
from spinloop.sequences.protocol import LONGEST_TR, SliceProtocol
from spinloop.sequences.scanners import Scanner

_NAVIGATORS = 3
_SPOILER_CYCLES = 6  # Across the slice.


class Epi(SliceProtocol):
    """Single-shot gradient-echo EPI with interleaved slices.

    Under acceleration a reference comes first, which fills k-space with one shot for each offset.
    """

    name: ClassVar[str] = "epi"

    slices: int = Field(default=30, ge=1, le=256)
    te: float | None = Field(default=0.03, gt=0, le=1, description="s")
    tr: float | None = Field(default=2.0, gt=0, le=LONGEST_TR, description="s, for all slices")
    flip_deg: float = Field(default=77.0, gt=0, le=180)
    bandwidth: float = Field(default=2800.0, ge=10, description="Hz/pixel, on the flat top")
    ramp_sampling: bool = True
    fat_saturation: bool = True
    navigators: bool = Field(default=True, description="three lines without phase encoding in each shot")
    dummies: int = Field(default=3, ge=0, le=10_000, description="TRs before the first frame")
    frames: int = Field(default=60, ge=1, le=65_535)

    def build(self, scanner: Scanner) -> Timeline:
        writer = Writer(scanner, self.placement)
        system, height, step = writer.system, self.matrix[1], self.acceleration
        pulse = Excitation.sinc(self.flip_deg, self.thickness, self.pulse_duration, scanner)
        options = {"step": step, "oversampling": self.oversampling}
        train = EpiTrain.of(
            "xy", self.fov, self.matrix, self.bandwidth, system, ramp_sampling=self.ramp_sampling, **options
        )
        lines = encoded_lines(height, self.partial_fourier, step)
        spoiler = _SPOILER_CYCLES / self.thickness
        count = self.slices
        saturations = turning_saturations(scanner, spoiler, count, count) if self.fat_saturation else [[]] * count

        # An odd number of navigators comes before the train, so they start with the other polarity.
        navigators = [height // 2] * _NAVIGATORS if self.navigators else []
        first = {"x": train.k_start(0, -1 if navigators else 1)["x"], "z": -pulse.half_area}
        edge = (height // 2 + step) / self.fov[1]
        prephase = shortest(system, *first.values(), 0 if navigators else edge)
        encode = shortest(system, edge) if navigators else 0.0
        rewind = shortest(system, spoiler, edge, first["x"])
        lead = prephase + len(navigators) * train.spacing + encode
        te = pulse.tail + lead + train.time_to_centre(lines)
        te_wait = slack(
            "TE", self.te, te, f"{len(range(lines.start, height // 2, step))} lines before the centre", system
        )
        busy = duration(*saturations[0]) + pulse.duration + lead + te_wait + len(lines) * train.spacing + rewind
        tr = writer.repetition_time(self.tr, busy, self.slices, "slice(s) at this TE")
        positions = slice_positions(self.slices, self.thickness, self.gap)

        def shot(number: int, offset: int, read: bool) -> list[Block]:
            own, phase = [line + offset for line in lines], 0.0 if read else None
            ky = {"y": train.k_of(own[0])}
            blocks = [*saturations[number], pulse.block(positions[number])]
            if navigators:
                blocks += [
                    lobes(first, prephase, system) + labels(SLC=number, NAV=1),
                    *train.blocks(navigators, -1, phase),
                ]
                blocks += [lobes(ky, encode, system) + labels(NAV=0)]
            else:
                blocks += [lobes(first | ky, prephase, system) + labels(SLC=number)]
            back = {axis: -k for axis, k in train.k_end(own).items()}
            blocks += [pause(te_wait, system), *train.blocks(own, 1, phase)]
            return [*blocks, lobes({**back, "z": spoiler}, rewind, system)]

        def volume(offset: int = 0, read: bool = True) -> None:
            writer.spread(tr, shot, interleaved(self.slices), offset, read)

        writer.noise_scan(train.lobe.adc.num_samples, train.lobe.adc.dwell)
        for _ in range(self.dummies):
            volume(read=False)
        if step > 1:
            for segment in range(step):
                writer.set(REF=1, SEG=segment)
                volume(segment - lines.start % step)
            writer.set(REF=0, SEG=0)
        for frame in range(self.frames):
            if frame:
                writer.next_frame()
            volume()
        definitions = self.definitions(te + te_wait, tr, self.flip_deg)
        return writer.timeline(self.name, {**definitions, "EchoSpacing": train.spacing})
