"""How large the study is."""

from dataclasses import dataclass
from typing import Any

from spinloop.data.raw import RawData
from spinloop.data.timeline import Timeline
from spinloop.phantoms import Phantom, head32
from spinloop.sequences import design
from spinloop.simulator import simulate
from spinloop.studies.people import volunteer

FOV = 0.256
THICK, THIN = (-0.028, 0.016), (-0.012, 0.004)
"""The z in m of the slabs that are scanned. The thick one holds the visual cortex."""
_BANDWIDTH = 3200.0  # Hz/pixel. It gives the slab's short readout the whole head's echo spacing of 0.46 ms.


@dataclass(frozen=True)
class Size:
    """`matrix` voxels span the paper's field of view. Noisy figures get `people` subjects, and steady ones `few`.

    The task has so many `volunteers`. A run of it lasts `run` s, and one at rest `seconds`.

    The readout runs along z, so a slab has the pixels, the noise and the timing of the whole head.
    """

    matrix: int
    people: int
    few: int
    volunteers: int
    run: int
    seconds: int
    flips: tuple[int, ...]
    tolerance: float = 1e-2

    def person(self, seed: int, z_range: tuple[float, float] = THICK, diffusion: bool = False) -> Phantom:
        return volunteer(FOV / 2 / self.matrix, seed, z_range, diffusion)

    def design(self, protocol: str, **settings: Any) -> Timeline:
        matrix = self.matrix, self.matrix, max(self.matrix // 4, 8)
        if protocol == "es-ini":
            settings["bandwidth"] = _BANDWIDTH
        return design(protocol, matrix=matrix, fov=(FOV, FOV, FOV * matrix[2] / self.matrix), **settings)

    def scan(self, timeline: Timeline, subject: Phantom, noise: float = 1.0, seed: int = 0) -> RawData:
        """In the 32-coil helmet, made as it is read."""
        return simulate(timeline, subject, head32(), tolerance=self.tolerance, noise=noise, seed=seed, stream=True)


SIZES = (
    Size(64, 30, 4, 42, 180, 60, (2, 4, 6, 9, 13, 30)),
    Size(16, 2, 2, 2, 180, 30, (3, 6, 13)),
    Size(12, 1, 1, 1, 90, 15, (6,)),
)
