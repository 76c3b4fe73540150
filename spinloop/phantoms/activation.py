"""BOLD activation, and a blood-pool contrast agent."""

from dataclasses import dataclass, field, replace

import numpy as np

from spinloop.data.image import Image
from spinloop.data.paradigm import Events, Glover
from spinloop.errors import InputError, unknown
from spinloop.phantoms.anatomy import ISOCENTRE_MNI
from spinloop.phantoms.objects import Change, Living, Phantom, Subject, Tissue


@dataclass(frozen=True)
class Sphere:
    """A region with `centre` and `radius` in m, in the scanner's coordinates."""

    centre: tuple[float, float, float]
    radius: float


def _around(x: float, y: float, z: float, radius: float) -> Sphere:
    cx, cy, cz = np.array([x, y, z]) * 1e-3 - ISOCENTRE_MNI
    return Sphere((cx, cy, cz), radius * 1e-3)


REGIONS: dict[str, tuple[Sphere, ...]] = {
    "visual-left": (_around(-11, -90, 2, 15),),
    "visual-right": (_around(11, -90, 2, 15),),
    "motor-left": (_around(-38, -22, 54, 14),),
    "motor-right": (_around(38, -22, 54, 14),),
}
"""Spheres around the calcarine sulcus and the hand area, placed by their MNI coordinates."""
REGIONS |= {name: REGIONS[f"{name}-left"] + REGIONS[f"{name}-right"] for name in ("visual", "motor")}
REGIONS["barrel"] = (Sphere((-0.0046, 0.003, 0.0), 0.0012),)  # The whisker field of the rat's left cortex.

Region = str | Sphere | Image | np.ndarray


def region_map(region: Region, subject: Living) -> np.ndarray:
    """How far each voxel or spin of `subject` belongs to `region`, from 0 to 1."""
    positions = subject.positions()
    if isinstance(region, np.ndarray):
        if region.shape != positions.shape[:-1]:
            raise InputError(f"The mask has the shape {region.shape}, and the subject {positions.shape[:-1]}.")
        return region.astype(np.float32)
    if isinstance(region, Image):
        low, high = np.nanmin(region.data), np.nanmax(region.data)
        if low < 0 or high > 1 + 1e-3:
            raise InputError(f"A mask holds values from 0 to 1; this has {low:g} to {high:g}.")
        return region.at(positions)
    if isinstance(region, str) and region not in REGIONS:
        raise unknown("region", region, REGIONS)
    spheres = REGIONS[region] if isinstance(region, str) else (region,)
    within = [np.sum((positions - s.centre) ** 2, axis=-1) <= s.radius**2 for s in spheres]
    return np.any(within, axis=0).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Activation:
    """R2* of the grey matter in `region` changes by `delta_r2_star` (1/s) times the response to `events`.

    The response settles at 1 in a long block, and comes `latency` s late. The change is in R2′, so a gradient
    echo sees it over its whole echo time and a spin echo refocuses it. In an object with no tissue named
    `grey`, all of the region responds.
    """

    name: str
    region: Region
    events: Events
    delta_r2_star: float = -0.7
    latency: float = 0.0
    response: Glover = field(default_factory=Glover)

    def course(self, times: np.ndarray) -> np.ndarray:
        return self.events.response(times - self.latency, self.response)

    def apply(self, subject: Subject) -> Subject:
        if self.name in subject.stimuli:
            raise InputError(f"Two activations are named '{self.name}'. Give each its own name.")
        where = region_map(self.region, subject)
        tissues = subject.tissues if isinstance(subject, Phantom) else ()
        grey = next((tissue for tissue in tissues if tissue.name == "grey"), None)
        silent = {tissue.name: 0.0 for tissue in tissues if grey and tissue is not grey}
        change = Change("r2_prime", self.delta_r2_star * where, self.course, silent)
        return replace(
            subject,
            changes=(*subject.changes, change),
            stimuli={**subject.stimuli, self.name: self.events},
            active={**subject.active, self.name: where * (grey.pd > 0) if grey else where},
        )


@dataclass(frozen=True)
class ContrastAgent:
    """An agent that stays in the blood: R2′ rises by `relaxivity` (1/s) times each tissue's blood volume."""

    relaxivity: float

    def apply(self, subject: Subject) -> Subject:
        if not isinstance(subject, Phantom) or not any(np.any(t.blood_volume) for t in subject.tissues):
            raise InputError("A contrast agent needs a phantom whose tissues have a blood_volume.")
        if not self.relaxivity >= 0:
            raise InputError(f"The relaxivity is {self.relaxivity}; it must be 0 or more, in 1/s.")

        def dosed(tissue: Tissue) -> Tissue:
            with np.errstate(divide="ignore"):
                rate = 1 / np.asarray(tissue.t2_prime) + self.relaxivity * tissue.blood_volume
                return replace(tissue, t2_prime=1 / rate)

        return replace(subject, tissues=tuple(map(dosed, subject.tissues)))
