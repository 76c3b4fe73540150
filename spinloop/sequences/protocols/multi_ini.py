"""Multi-projection inverse imaging (Tsai et al., NeuroImage 61:304, 2012)."""

from typing import Any, ClassVar, Literal

from pydantic import Field, field_validator

from spinloop.data.timeline import Timeline
from spinloop.sequences.parts.placement import AXES, View
from spinloop.sequences.protocols.ini import Crushed
from spinloop.sequences.protocols.projection import Shots
from spinloop.sequences.scanners import Scanner


class MultiIni(Crushed):
    """Multi-projection inverse imaging: up to three views, in runs of their own or in turn."""

    name: ClassVar[str] = "multi-ini"
    reconstruction: ClassVar[str] = "joint"

    projections: tuple[View, ...] = Field(default=tuple(AXES), description="their names, or the first 1, 2 or 3")
    order: Literal["runs", "alternating"] = Field(default="runs", description="runs or alternating")
    rest: float = Field(default=30.0, ge=0, le=600, description="s of dummies between runs")
    frames: int = Field(default=300, ge=0, le=65_535, description="of each projection; 0 for the reference alone")

    @field_validator("projections", mode="before")
    @classmethod
    def _named(cls, value: Any) -> Any:
        if type(value) is int and 1 <= value <= len(AXES):
            return tuple(AXES)[:value]
        views = (value,) if isinstance(value, str) else value
        if not isinstance(views, list | tuple) or not 0 < len(views) == len(set(map(str, views))):
            raise ValueError(f"give 1, 2 or 3, or some of {', '.join(AXES)}, each once.")
        return views

    def idle(self) -> dict[str, object]:
        alone = (len(self.projections) == 1 and "there is one projection") or (
            not self.frames and "there are no frames"
        )
        return {"order": alone, "rest": alone or (self.order != "runs" and "the projections alternate")}

    def build(self, scanner: Scanner) -> Timeline:
        shots = Shots(self, self.projections, self.dephasing(scanner), scanner)
        if len(self.projections) == 1:
            return shots.single_run()
        shots.calibrate()
        if self.order == "alternating" or not self.frames:
            for frame in range(self.frames):
                if frame:
                    shots.writer.next_frame()
                for view in self.projections:
                    shots.select(view)
                    shots.play(view)
            return shots.timeline()
        between = round(self.rest / shots.tr)
        for number, view in enumerate(self.projections):
            for _ in range(between if number else 0):
                shots.play(view, read=False)
            shots.run(view)
        return shots.timeline(RunLength=self.frames * shots.tr, RunPeriod=(self.frames + between) * shots.tr)
