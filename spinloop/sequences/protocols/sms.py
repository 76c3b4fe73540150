"""Simultaneous multi-slice EPI with CAIPI, VAT and Hadamard encoding, after Xu and Rowe."""

import math
from copy import copy
from dataclasses import replace
from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import Field, model_validator

from spinloop.data.timeline import Timeline
from spinloop.errors import InputError
from spinloop.kspace.hadamard import contrasts
from spinloop.sequences.parts.gradients import lobes, shortest
from spinloop.sequences.parts.multiband import multiband, quiet_phases
from spinloop.sequences.parts.pulses import interleaved, slice_positions, turning_saturations
from spinloop.sequences.parts.readouts import EpiTrain, TiltedTrain
from spinloop.sequences.parts.timing import Block, duration, labels, pause, slack
from spinloop.sequences.parts.writer import Writer
from spinloop.sequences.protocol import LONGEST_TR, Lengths, Sizes, Stack
from spinloop.sequences.scanners import Scanner

_SPOILER_CYCLES = 4  # Across the slice.
_WHOLE_BRAIN = {
    **{"fov": 0.216, "matrix": 90, "slices": 60, "thickness": 0.0024, "multiband": 6, "acceleration": 1},
    **{"tr": 0.8, "te": 0.034, "flip_deg": 52, "shift": "caipi", "shift_fraction": 1 / 3, "hadamard": "none"},
    **{"ramp_sampling": True, "calibration": 1, "pulse_duration": 3e-3},
}


class Sms(Stack):
    """Simultaneous multi-slice gradient-echo EPI, with its single-band calibration."""

    name: ClassVar[str] = "sms"

    preset: Literal["paper", "whole-brain"] = Field(default="paper", description="whole-brain: 60 slices in 0.8 s")
    fov: Lengths = Field(default=(0.24, 0.24), description="m, one value or read and phase")
    matrix: Sizes = Field(default=(96, 96), description="one size or read and phase")
    slices: int = Field(default=8, ge=2, le=256)
    thickness: float = Field(default=0.0025, ge=1e-4, le=0.3, description="m")
    pulse_duration: float = Field(default=4e-3, ge=2e-4, le=0.02, description="s; longer if B1 needs it")
    multiband: int = Field(default=2, ge=2, le=8)
    acceleration: int = Field(default=2, ge=1, le=8, description="along the phase axis")
    shift: Literal["none", "caipi", "vat", "caipivat"] = Field(
        default="none", description="none, caipi, vat or caipivat"
    )
    shift_fraction: float | None = Field(
        default=None, gt=-1, lt=1, description="of the FOV from band to band; 1/multiband"
    )
    tilt: float = Field(default=1.0, ge=-4, le=4, description="Gz over Gx during the readout, for VAT")
    hadamard: Literal["none", "through-plane", "in-plane", "both"] = Field(
        default="both", description="none, through-plane, in-plane or both"
    )
    cycle: bool = Field(default=False, description="move all bands on by one step with each excitation")
    te: float | None = Field(default=0.04, gt=0, le=1, description="s")
    tr: float | None = Field(default=1.0, gt=0, le=LONGEST_TR, description="s, for all slices")
    flip_deg: float = Field(default=90.0, gt=0, le=120)
    bandwidth: float = Field(default=2604.0, ge=10, description="Hz/pixel, on the flat top")
    ramp_sampling: bool = False
    fat_saturation: bool = True
    calibration: int = Field(default=10, ge=0, le=1000, description="fully sampled single-band frames")
    dummies: int = Field(default=4, ge=0, le=10_000, description="TRs before the calibration, and before the frames")
    frames: int = Field(default=60, ge=1, le=65_535)

    @model_validator(mode="before")
    @classmethod
    def _preset(cls, values: dict[str, Any]) -> dict[str, Any]:
        return {**_WHOLE_BRAIN, **values} if values.get("preset") == "whole-brain" else values

    @property
    def dwell(self) -> float:
        return 1 / (self.bandwidth * self.matrix[0])

    def idle(self) -> dict[str, object]:
        return super().idle() | {
            "shift_fraction": "caipi" not in self.shift and f"shift is {self.shift}, without CAIPI",
            "cycle": self.shift == "none" and "the bands are not shifted",
            "tilt": "vat" not in self.shift and f"shift is {self.shift}, without VAT",
        }

    def build(self, scanner: Scanner) -> Timeline:
        if self.slices % self.multiband:
            nearest = max(round(self.slices / self.multiband), 1) * self.multiband
            raise InputError(f"{self.slices} slices do not fill packets of {self.multiband}; the nearest is {nearest}.")
        if self.matrix[1] % (2 * self.acceleration):
            step = 2 * self.acceleration
            nearest = max(round(self.matrix[1] / step), 1) * step
            raise InputError(f"The {self.matrix[1]} lines must be a multiple of {step}; the nearest is {nearest}.")
        if self.cycle and self.ramp_sampling and "vat" in self.shift:
            raise InputError("A receiver frequency cannot shift samples on the ramps. Turn off cycle or ramp_sampling.")
        return _Shots(self, scanner).sequence()


class _Shots:
    """Packet p holds the slices p, p + packets, and so on, which are its bands."""

    def __init__(self, protocol: Sms, scanner: Scanner) -> None:
        p, self.protocol, self.writer = protocol, protocol, Writer(scanner, protocol.placement)
        system, self.packets = self.writer.system, p.slices // p.multiband
        self.positions, self.distance = (
            slice_positions(p.slices, p.thickness, p.gap),
            self.packets * (p.thickness + p.gap),
        )
        self.signed = p.hadamard in ("through-plane", "both")
        patterns = [*(contrasts(p.multiband).conj() if self.signed else [quiet_phases(p.multiband)]), np.ones(1)]
        *self.pulses, self.single = multiband(
            patterns, p.flip_deg, p.thickness, self.distance, p.pulse_duration, scanner
        )
        self.fraction = (1 / p.multiband if p.shift_fraction is None else p.shift_fraction) * ("caipi" in p.shift)
        # Band l needs the phase 2π l · fraction · line, so kz can wrap around at one cycle from band to band.
        cycles = self.fraction * (np.arange(p.matrix[1]) - p.matrix[1] // 2)
        self.kz = (cycles - np.floor(cycles + 0.5 + 1e-9)) / self.distance
        tilt, gentle = p.tilt * ("vat" in p.shift), copy(system)
        gentle.max_slew /= max(abs(tilt), 1)  # The z gradient shares the readout's ramps.
        plain = EpiTrain.of(
            "xy", p.fov, p.matrix, p.bandwidth, gentle, step=p.acceleration, ramp_sampling=p.ramp_sampling
        )
        blip = np.abs(self.kz[p.acceleration :] - self.kz[: -p.acceleration]).max()
        self.train = TiltedTrain.around(replace(plain, system=system), tilt, blip)
        self.spoiler = _SPOILER_CYCLES / p.thickness
        reach = abs(self.train.tilt) * plain.lobe.gradient.area / 2 + np.abs(self.kz).max()
        widest = plain.lobe.gradient.area / 2, p.matrix[1] / 2 / p.fov[1]
        self.prephase = shortest(system, *widest, self.single.half_area + reach)
        self.rewind = shortest(system, *widest, self.spoiler + reach)
        self.saturations = (
            turning_saturations(scanner, 1.5 * self.spoiler, p.slices, self.packets)
            if p.fat_saturation
            else [[]] * p.slices
        )
        self.te = self.single.tail + self.prephase + self.train.time_to_centre(self.lines(0))
        self.wait = slack("TE", p.te, self.te, f"{len(self.lines(0)) // 2} lines before the centre", system)
        self.busy = duration(*self.blocks(0, -1, 0, 0, "dummy"))
        self.tr = self.writer.repetition_time(p.tr, self.busy, self.packets, "packet(s)")

    def lines(self, offset: int) -> range:
        return range(offset, self.protocol.matrix[1], self.protocol.acceleration)

    def blocks(self, number: int, pattern: int, offset: int, step: int, kind: str) -> list[Block]:
        """Packet `number` under pulse `pattern`, or with -1 that slice alone. All bands move on by `step` steps."""
        p, train, system = self.protocol, self.train, self.writer.system
        lines, lowest = np.array(self.lines(offset)), self.positions[number % self.packets]
        lines[:] = p.matrix[1] // 2 if kind == "ghost" else lines
        kz, pulse = self.kz[lines], self.single if pattern < 0 else self.pulses[pattern]
        place = self.positions[number] if pattern < 0 else self.positions[number :: self.packets].mean()
        # The receiver holds the lowest band still along y.
        phases = 2 * np.pi * kz * (lowest - step * self.distance)
        start, end = train.k_start(lines[0]), train.k_end(lines.tolist())
        start["z"] = train.tilt * start["x"] + kz[0] - pulse.half_area
        end["z"] = train.tilt * end["x"] + kz[-1] - self.spoiler
        # An echo-time shift lets time rise evenly along ky, whichever lines are read.
        early, spare = (
            duration(pause(n * train.spacing / p.acceleration, system)) for n in (offset, p.acceleration - 1)
        )
        moved = step * self.distance * train.tilt
        return [
            *self.saturations[number],
            pulse.block(place),
            lobes(start, self.prephase, system) + labels(SLC=number),
            pause(self.wait + early, system),
            *train.stepped(lines.tolist(), kz, None if kind == "dummy" else phases, moved),
            lobes({axis: -k for axis, k in end.items()}, self.rewind, system),
            pause(spare - early, system),
        ]

    def _calibrate(self) -> None:
        """Each slice alone at the frames' TR, so that it has their contrast. That may take several rounds."""
        p, writer = self.protocol, self.writer
        rounds = math.ceil(
            p.multiband / (int(self.tr / (self.busy + writer.system.segment_gap) + 1e-6) // self.packets)
        )
        for bands in np.array_split(np.arange(p.multiband), rounds):
            numbers = [number for number in interleaved(p.slices) if number // self.packets in bands]
            for _ in range(p.dummies):
                writer.spread(self.tr, self.blocks, numbers, -1, 0, 0, "dummy")
            writer.set(REF=1, NAV=1, AVG=0, SEG=0)
            writer.spread(self.tr, self.blocks, numbers, -1, 0, 0, "ghost")
            for repeat, offset in np.ndindex(p.calibration, p.acceleration):
                writer.set(NAV=0, AVG=repeat, SEG=offset)
                writer.spread(self.tr, self.blocks, numbers, -1, offset, 0, "image")
        writer.set(REF=0, NAV=0, AVG=0, SEG=0)

    def sequence(self) -> Timeline:
        p, writer = self.protocol, self.writer
        writer.noise_scan(self.train.lobe.adc.num_samples, self.train.lobe.adc.dwell)
        if p.calibration:
            self._calibrate()
        for frame in range(-p.dummies, p.frames):
            if frame > 0:
                writer.next_frame()
            turn = frame % p.multiband
            offset = (turn + 1) % p.acceleration if p.hadamard in ("in-plane", "both") else 0
            kind = "dummy" if frame < 0 else "image"
            writer.spread(
                self.tr, self.blocks, interleaved(self.packets), turn * self.signed, offset, turn * p.cycle, kind
            )
        method = "mspecs" if self.signed else "split-slice-grappa"
        more = {"Multiband": p.multiband, "EchoSpacing": self.train.spacing, "Reconstruction": method}
        return writer.timeline(p.name, p.definitions(self.te + self.wait, self.tr, p.flip_deg) | more)
