"""How large the study is."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from spinloop.data.raw import RawData
from spinloop.data.timeline import Timeline
from spinloop.phantoms import Phantom, head, head32
from spinloop.sequences import design
from spinloop.simulator import simulate


@dataclass(frozen=True)
class Size:
    """The paper's, or a `quick` one. A quick `slab` keeps 36 mm of the head around the visual cortex."""

    quick: bool
    slab: bool = False
    diffusion: bool = False

    @property
    def matrix(self) -> int:
        return 32 if self.quick else 64

    @cached_property
    def anatomy(self) -> Phantom:
        z_range = (-0.026, 0.01) if self.quick and self.slab else None
        return head(0.128 / self.matrix, z_range=z_range, diffusion=self.diffusion)

    def design(self, protocol: str, **settings: Any) -> Timeline:
        if self.quick and self.slab:
            return design(protocol, matrix=(24, 32, 8), fov=(0.192, 0.256, 0.064), **settings)
        return design(protocol, matrix=self.matrix, **settings)

    def scan(self, timeline: Timeline, subject: Phantom, noise: float = 1.0, seed: int = 0) -> RawData:
        """In the 32-coil helmet, made as it is read."""
        tolerance = 1e-2 if self.quick else 3e-3
        return simulate(timeline, subject, head32(), tolerance=tolerance, noise=noise, seed=seed, stream=True)
