"""What all reconstruction methods have in common."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from spinloop.data.geometry import Geometry
from spinloop.data.image import Series
from spinloop.data.raw import RawData
from spinloop.data.timeline import Timeline
from spinloop.kspace.record import Layout
from spinloop.parallel import track
from spinloop.settings import Settings


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """The volumes of `layout` on the grid `geometry`, made by the named `method` as `chunks` is run.

    They are complex where the method keeps the phase. If a volume also rests on shots at other times than
    those of `layout`, `delays` says by how many s they are later. `notes` holds what was estimated.
    """

    method: str
    layout: Layout
    geometry: Geometry
    chunks: Callable[[], Iterator[np.ndarray]]
    delays: tuple[float, ...] = ()
    notes: Mapping[str, float] = field(default_factory=dict)

    @property
    def series(self) -> Series:
        count = len(self.geometry.chunks(self.layout.volumes))
        return Series(
            self.layout.volumes,
            self.geometry.affine,
            self.layout.frame_time,
            lambda: track(self.chunks(), "Reconstructing", count),
        )


class Method(Settings):
    """The settings of a reconstruction."""

    name: ClassVar[str]

    def check(self, timeline: Timeline) -> None:
        """Raise `InputError` if the method cannot reconstruct this sequence."""
        raise NotImplementedError

    def plan(self, raw: RawData) -> Reconstruction:
        raise NotImplementedError
