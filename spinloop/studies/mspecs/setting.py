"""The paper's experiment, and how a reconstructed series of it is scored."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage

from spinloop.analysis import complex_z
from spinloop.analysis.design import Design
from spinloop.data.geometry import Geometry
from spinloop.data.timeline import Timeline
from spinloop.kspace.record import KSpace
from spinloop.phantoms import Phantom, head, head8
from spinloop.phantoms.objects import Change
from spinloop.sequences import design
from spinloop.simulator.truth import truth
from spinloop.studies.scoring import gathered, tissue_map

SHIFTS, BANDS = ("none", "caipi", "vat", "caipivat"), (2, 4, 8)
SLICES, ACTIVE, ACCELERATION, SNR, CNR, TE = 8, 2, 2, 50, 0.5, 0.04
REST, TASK = np.arange(32, 40), np.arange(48, 56)
"""A cycle of patterns at rest, and the same in the task."""


def boxcar(times: np.ndarray) -> np.ndarray:
    return (times + 1e-6) // 15 % 2 * (times >= 0)


@dataclass(frozen=True)
class Score:
    """Means over the brain of the active slice (`snr`, `g`, `variance`), or over its region (`cnr`, `z`, `effect`).

    The leakages are the error of the response in the other slices over the true response, as norms: in the mean of
    a cycle of patterns, and in single frames. `false` is the share of those slices' brain with z above 1.645.
    """

    snr: float
    g: float
    cnr: float
    z: float
    variance: float | None
    effect: float
    leakage: float
    frame_leakage: float
    false: float


@dataclass(frozen=True)
class Setting:
    """Voxels are cubes, and TR is 1 s. Images are (…, slice, x, y)."""

    matrix: int
    frames: int
    calibration: int
    tolerance: float

    def sequence(self, shift: str, bands: int, frames: int | None = None) -> Timeline:
        size: dict[str, Any] = {
            "matrix": self.matrix,
            "thickness": 0.24 / self.matrix,
            "calibration": self.calibration,
            "dummies": 20,
        }
        size["fat_saturation"] = False
        return design("sms", shift=shift, multiband=bands, cycle=True, te=TE, frames=frames or self.frames, **size)

    @cached_property
    def grid(self) -> Geometry:
        places = (np.arange(SLICES) - (SLICES - 1) / 2) * 0.24 / self.matrix
        return replace(KSpace(self.sequence("none", 2, 1)).geometry, positions=places)

    @cached_property
    def maps(self) -> np.ndarray:
        """The coils' sensitivities (coil, slice, x, y), of unit norm."""
        grid = self.grid
        places = np.indices(grid.shape).reshape(3, -1).T @ grid.affine[:3, :3].T + grid.affine[:3, 3]
        maps = head8().sensitivities(places).reshape(*grid.shape, -1).transpose(3, 2, 0, 1)
        return (maps / np.linalg.norm(maps, axis=0)).astype(np.complex64)

    @cached_property
    def subject(self) -> Phantom:
        """The brain alone, as in the paper, in which a square of 30 mm in one slice gains CNR / SNR in the task."""
        size = 0.24 / self.matrix
        anatomy = replace(head(size, z_range=(-5 * size, 4 * size)), centre=(0, 0, size / 2))  # A layer in each slice.
        x, y, z = np.meshgrid(*anatomy.axes, indexing="ij")
        inside = np.maximum(np.abs(x + 0.03), np.abs(y + 0.015)) < 0.0151
        region = inside * np.clip(1 - np.abs(z - self.grid.positions[ACTIVE]) / size, 0, 1)
        tissues = tuple(tissue for tissue in anatomy.tissues if tissue.name in ("grey", "white", "csf"))
        return replace(anatomy, tissues=tissues, changes=(Change("r2_prime", -CNR / SNR / TE * region, boxcar),))

    @cached_property
    def brain(self) -> np.ndarray:
        return np.moveaxis(gathered(tissue_map(self.subject, "grey", "white"), self.subject, self.grid), 2, 0) > 0.5

    @cached_property
    def truth(self) -> tuple[np.ndarray, np.ndarray]:
        """The image at rest, and its response to the task."""
        layout = KSpace(self.sequence("none", 2, TASK[-1] + 1))
        series = truth(layout, self.subject, head8(), geometry=self.grid).load().data.transpose(3, 2, 0, 1)
        return series[REST].mean(axis=0), (series[TASK] - series[REST]).mean(axis=0)

    @cached_property
    def region(self) -> np.ndarray:
        rest, response = (own[ACTIVE] for own in self.truth)
        relative = np.where(self.brain[ACTIVE], response / np.maximum(rest, 1e-12), 0)
        return ndimage.binary_opening(relative > relative.max() / 2)

    def score(
        self, series: np.ndarray, response: np.ndarray, full: np.ndarray, bands: int, variance: np.ndarray | None
    ) -> tuple[Score, np.ndarray]:
        """The score and the z map of a complex `series`, whose noise-free `response` over a cycle is known.

        `full` is the noise of a fully sampled image, and `variance` the posterior's.
        """
        on, brain, (rest, true) = boxcar(np.arange(len(series))), self.brain[ACTIVE], self.truth
        model = Design(np.column_stack([on, np.ones(len(on))]), {"task": slice(0, 1)})
        z = complex_z(np.moveaxis(series, 0, -1), model, "task")
        turn = np.exp(-1j * np.angle(series.mean(axis=0)))
        own = (series[:, ACTIVE] * turn[ACTIVE]).real.reshape(len(on), -1)
        fit, left, *_ = np.linalg.lstsq(model.matrix, own.astype(float))
        effect, base, noise = np.reshape([*fit, np.sqrt(left / (len(on) - 2))], (3, *brain.shape))
        snr, response = (base / noise)[brain], (response * turn).real
        g = np.sqrt(bands / ACCELERATION) * (rest / full)[ACTIVE][brain] / snr
        others = self.brain & (np.arange(SLICES) != ACTIVE)[:, None, None]
        leak = (response - true)[:, others] / np.linalg.norm(true[ACTIVE])
        far = others & (np.abs(true) < 0.01 * true.max())
        return Score(
            float(snr.mean()),
            float(np.median(g)),
            float((effect / noise)[self.region].mean()),
            float(z[ACTIVE][self.region].mean()),
            None if variance is None else float(np.mean((variance / full**2)[ACTIVE][brain])),
            float(response[:, ACTIVE, self.region].mean() / true[ACTIVE][self.region].mean()),
            float(np.linalg.norm(leak.mean(axis=0))),
            float(np.linalg.norm(leak) / np.sqrt(len(leak))),
            float(np.mean(z[far] > 1.645)),
        ), z
