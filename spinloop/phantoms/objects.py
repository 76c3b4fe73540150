"""What is put in the scanner: point spins, or tissues on a grid of box voxels."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Literal, Protocol, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from spinloop.data.paradigm import Events, Glover
from spinloop.errors import InputError, unknown
from spinloop.phantoms.blood import Vascular
from spinloop.phantoms.motion import Motion
from spinloop.phantoms.slopes import slopes

Map = float | np.ndarray
Course = Callable[[np.ndarray], np.ndarray]
"""A function of the time in s since the first shot of the first functional frame."""
OwnResponse = Callable[[np.ndarray], tuple[Glover, float]]
_T1_IN_MS, _LEAST_T2_IN_MS = (50, 1e4), 5


@dataclass(frozen=True, eq=False)
class Change:
    """A map times a time course, added to a property of the object.

    `quantity` is `r2_prime` (1/s), `off_resonance` (Hz), `gain` (the signal is multiplied by the exponential), or
    `flow` (a tissue's is). `course` is a function of an array of times on the clock of the stimuli. `tissues`
    scales the map in each named tissue; in the others it counts once.

    `signal` says whether the change is what the scan is to find, and so belongs to the truth, or a nuisance. By
    default a change of `r2_prime` is signal, and the others are not. If that comes from blood, `vascular` says how.
    """

    quantity: Literal["r2_prime", "off_resonance", "gain", "flow"]
    map: Map
    course: Course
    tissues: Mapping[str, float] = field(default_factory=dict)
    signal: bool | None = None
    vascular: Vascular = field(default_factory=Vascular)

    def __post_init__(self) -> None:
        if self.signal is None:
            object.__setattr__(self, "signal", self.quantity == "r2_prime")
        elif not isinstance(self.signal, bool | np.bool_):
            raise InputError(f"signal is {self.signal!r}; give True for signal, or False for a nuisance.")

    def apply(self, subject: "Subject") -> "Subject":
        if self.quantity not in (known := ("r2_prime", "off_resonance", "gain", "flow")):
            raise unknown("quantity", self.quantity, known)
        names = [tissue.name for tissue in getattr(subject, "tissues", ())]
        for name in sorted(self.tissues.keys() - names) if names else ():
            raise unknown("tissue", name, names)
        own = replace(self, map=_checked("The map of a change", self.map, subject.positions().shape[:-1]))
        return replace(subject, changes=(*subject.changes, own))


@dataclass(frozen=True, eq=False, kw_only=True)
class Living:
    """What changes in an object over time.

    `traces` and `stimuli` are what a scanner room would record of it. `active` holds, for each condition,
    the map of the tissue that responds, and `directions` whether its signal is meant to rise (1), fall (-1) or stay
    (0); both are for scoring. `to_mni` takes positions (…, 3) to MNI
    coordinates, both in m, if the object is a head whose place there is known. `responses` gives the shape and the
    relative size of its own haemodynamic response in a region, from the places (point, 3) of that. `seed` is that of
    the noise in its scans, unless they are given another.
    """

    changes: tuple[Change, ...] = ()
    motion: Motion | None = None
    traces: Mapping[str, Course] = field(default_factory=dict)
    stimuli: Mapping[str, Events] = field(default_factory=dict)
    active: Mapping[str, np.ndarray] = field(default_factory=dict)
    directions: Mapping[str, float] = field(default_factory=dict)
    to_mni: Callable[[np.ndarray], np.ndarray] | None = None
    responses: OwnResponse | None = None
    seed: int = 0

    def with_effects(self, *effects: "Effect") -> Self:
        """This object with activation, physiology, motion or a contrast agent added."""
        subject = self
        for effect in effects:
            subject = effect.apply(subject)
        return subject

    def without_nuisance(self) -> Self:
        """This object with only those changes that are signal."""
        return replace(self, changes=tuple(change for change in self.changes if change.signal))

    def positions(self) -> np.ndarray:
        """The centre of each spin or voxel, with a last axis (x, y, z), in m."""
        raise NotImplementedError


Subject = TypeVar("Subject", bound=Living)


class Effect(Protocol):
    """A part that adds itself to an object."""

    def apply(self, subject: Subject) -> Subject: ...


def _checked(name: str, value: ArrayLike, shape: tuple[int, ...], where: np.ndarray | bool = True) -> Map:
    """A scalar, or an array of `shape`, that is valid wherever there is signal."""
    array = np.asarray(value)
    if array.dtype.kind not in "biufc" or (array.dtype.kind == "c" and name not in ("pd", "b1")):
        raise InputError(f"{name} must hold real numbers, not {array.dtype}.")
    if array.ndim and array.shape != shape:
        if array.ndim != len(shape) or any(n not in (1, m) for n, m in zip(array.shape, shape, strict=True)):
            raise InputError(f"{name} has the shape {array.shape}; give a scalar or the shape {shape}.")
        array = np.broadcast_to(array, shape)
    used = where if array.ndim else True
    if name in ("t1", "t2", "t2_prime"):
        if np.any(~(array > 0) & used):
            raise InputError(f"{name} must be above 0 s wherever pd is not 0. Use inf for no decay.")
    elif np.any(~np.isfinite(array) & used):
        raise InputError(f"{name} holds NaN or inf where there is signal. Replace those values.")
    elif name in ("diffusion", "blood_volume") and np.any((array < 0) & used):
        raise InputError(f"{name} cannot be negative.")
    elif name == "diffusion" and (largest := np.max(array, where=used, initial=0)) > 1e-6:
        raise InputError(f"diffusion is {largest:g}, too large for m²/s. Free water has 3e-9.")
    return array if array.ndim else array.item()


def _refuse_milliseconds(t1: Map, t2: Map) -> None:
    """Times beyond those of tissues in ms stand for no relaxation."""
    longest_t1, longest_t2 = np.max(t1), np.max(t2)
    if _T1_IN_MS[0] < longest_t1 < _T1_IN_MS[1] and _LEAST_T2_IN_MS < longest_t2 < longest_t1:
        raise InputError(f"t1 reaches {longest_t1:g}, which looks like ms. Give times in s, and inf for no relaxation.")


@dataclass(frozen=True, eq=False, repr=False)
class Spins(Living):
    """Point spins at `position` (spin, 3) in m. Each other value is a scalar or has one entry per spin.

    Times are in s, `off_resonance` in Hz and `diffusion` in m²/s; `b1` scales every pulse.
    """

    position: np.ndarray
    pd: Map = 1.0
    t1: Map = 1.0
    t2: Map = 0.1
    off_resonance: Map = 0.0
    b1: Map = 1.0
    diffusion: Map = 0.0

    def __post_init__(self) -> None:
        position = np.atleast_2d(np.asarray(self.position, float))
        if position.ndim != 2 or position.shape[1] != 3 or not position.size or not np.isfinite(position).all():
            raise InputError(f"position must be finite, with the shape (spins, 3), not {position.shape}.")
        object.__setattr__(self, "position", position)
        for name in ("pd", "t1", "t2", "off_resonance", "b1", "diffusion"):
            object.__setattr__(self, name, _checked(name, getattr(self, name), self.shape))
        _refuse_milliseconds(self.t1, self.t2)

    def __repr__(self) -> str:
        return f"Spins({len(self.position)})"

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.position),)

    def positions(self) -> np.ndarray:
        return self.position


@dataclass(frozen=True, eq=False, repr=False)
class Tissue:
    """One kind of matter. `pd` is its density in each voxel (nx, ny, nz), relative to pure water.

    The other values are scalars or maps: times in s, `diffusion` in m²/s, `blood_volume` as a fraction. A tissue
    that is not `graded` does not feel the phantom's `field_gradient`. `bound_pool` is the number of protons in
    macromolecules over that in water; with it, every pulse of a sequence lowers the signal by magnetisation transfer.
    `stirring` is the RMS speed in m/s of a flow without a common direction, which dephases as diffusion does.
    `flow` is the speed in m/s at which the tissue passes through the slices, and is positive towards the head.
    """

    name: str
    pd: np.ndarray
    t1: Map
    t2: Map
    t2_prime: Map = np.inf
    chemical_shift_ppm: float = 0.0
    diffusion: Map = 0.0
    blood_volume: Map = 0.0
    graded: bool = True
    bound_pool: float = 0.0
    stirring: float = 0.0
    flow: Map = 0.0

    def __post_init__(self) -> None:
        pd = np.asarray(self.pd)
        if pd.ndim != 3 or not pd.size:
            raise InputError(f"pd must be a map of the shape (nx, ny, nz), not {pd.shape}.")
        object.__setattr__(self, "pd", _checked("pd", pd, pd.shape))
        filled = pd != 0
        for name in ("t1", "t2", "t2_prime", "diffusion", "blood_volume", "flow"):
            object.__setattr__(self, name, _checked(name, getattr(self, name), pd.shape, filled))
        if not 0 <= self.bound_pool <= 1:
            raise InputError(f"bound_pool is {self.bound_pool}; give a fraction, such as 0.14 for white matter.")
        _refuse_milliseconds(self.t1, self.t2)

    def __repr__(self) -> str:
        return f"Tissue({self.name!r}, {np.count_nonzero(self.pd)} voxels)"


@dataclass(frozen=True, eq=False, repr=False)
class Phantom(Living):
    """A continuous object that is constant inside each box voxel, with Lorentzian T2′.

    Voxel `i` of `n` is centred at `centre + (i - n // 2) * voxel_size`, in m. The `tissues` share the
    voxels, the `off_resonance` map (Hz) and the `b1` map. `field` is the main field in T for which the maps
    hold, if they hold for only one.

    With a `field_gradient` in Hz/m, the off-resonance is linear inside each voxel, with the map's value at its centre.
    Give (nx, ny, nz, 3), one vector for all voxels, or True to take it from the slope of the map.
    """

    voxel_size: tuple[float, float, float]
    tissues: tuple[Tissue, ...]
    off_resonance: Map = 0.0
    b1: Map = 1.0
    centre: tuple[float, float, float] = (0.0, 0.0, 0.0)
    field: float | None = None
    _: KW_ONLY
    field_gradient: ArrayLike | bool | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "voxel_size", voxel_sizes(self.voxel_size))
        object.__setattr__(self, "tissues", tuple(self.tissues))
        shapes = {tissue.pd.shape for tissue in self.tissues}
        if len(shapes) != 1:
            raise InputError(f"A phantom needs one or more tissues on one grid; these have {sorted(shapes)}.")
        filled = np.any([tissue.pd != 0 for tissue in self.tissues], axis=0)
        for name in ("off_resonance", "b1"):
            object.__setattr__(self, name, _checked(name, getattr(self, name), self.shape, filled))
        object.__setattr__(self, "field_gradient", self._checked_gradient(filled))

    def _checked_gradient(self, filled: np.ndarray) -> np.ndarray | None:
        given = self.field_gradient
        if given is None or isinstance(given, bool | np.bool_):
            return slopes(np.broadcast_to(self.off_resonance, self.shape), filled, self.voxel_size) if given else None
        if (array := np.asarray(given)).shape not in ((3,), (*self.shape, 3)):
            raise InputError(f"field_gradient has the shape {array.shape}; give (3,) or {(*self.shape, 3)}, in Hz/m.")
        for axis in range(3):
            _checked("field_gradient", array[..., axis], self.shape, filled)
        return np.broadcast_to(array, (*self.shape, 3))

    @classmethod
    def from_maps(
        cls,
        voxel_size: ArrayLike,
        pd: Map,
        t1: Map,
        t2: Map,
        t2_prime: Map = np.inf,
        off_resonance: Map = 0.0,
        b1: Map = 1.0,
        diffusion: Map = 0.0,
        field_gradient: ArrayLike | bool | None = None,
    ) -> "Phantom":
        """Build one tissue. Each value is a map (nx, ny, nz) or a scalar; with scalars only it is one voxel.

        Args:
            voxel_size: One size, or three along x, y and z, in m.
            pd: The proton density, relative to pure water.
            t1: In s.
            t2: In s.
            t2_prime: In s, of a Lorentzian line.
            off_resonance: In Hz.
            b1: The factor on every pulse.
            diffusion: In m²/s.
            field_gradient: Inside each voxel, in Hz/m: (nx, ny, nz, 3), one vector, or True for the slope of the map.

        Returns:
            The phantom, with voxel i of n at (i - n // 2) · size.
        """
        maps = [np.shape(m) for m in (pd, t1, t2, t2_prime, off_resonance, b1, diffusion) if np.ndim(m)]
        shape = max(maps, key=np.prod, default=(1, 1, 1))
        if len(shape) != 3:
            raise InputError(f"Maps have three axes (nx, ny, nz), not {shape}. For one slice add [..., None].")
        density = np.broadcast_to(_checked("pd", pd, shape), shape)
        tissue = Tissue("object", density, t1, t2, t2_prime, diffusion=diffusion)
        return cls(voxel_sizes(voxel_size), (tissue,), off_resonance, b1, field_gradient=field_gradient)

    def __repr__(self) -> str:
        size = " × ".join(f"{value * 1e3:.3g}" for value in self.voxel_size)
        return f"Phantom({self.shape}, voxels of {size} mm, {', '.join(t.name for t in self.tissues)})"

    @property
    def shape(self) -> tuple[int, ...]:
        return self.tissues[0].pd.shape

    @property
    def axes(self) -> list[np.ndarray]:
        """The voxel centres along x, y and z."""
        return grid_axes(self.shape, self.voxel_size, self.centre)

    @property
    def affine(self) -> np.ndarray:
        """From voxel indices to metres."""
        affine = np.diag([*self.voxel_size, 1.0])
        affine[:3, 3] = [axis[0] for axis in self.axes]
        return affine

    def positions(self) -> np.ndarray:
        return np.stack(np.meshgrid(*self.axes, indexing="ij", copy=False), axis=-1)

    def b0_gradient(self) -> np.ndarray:
        """(x, y, z, 3) in Hz/m. A field that is constant in each voxel still dephases a slice of several."""
        if self.field_gradient is not None:
            return np.asarray(self.field_gradient)
        filled = np.any([tissue.pd != 0 for tissue in self.tissues], axis=0)
        return slopes(np.broadcast_to(self.off_resonance, self.shape), filled, self.voxel_size)


def voxel_sizes(value: ArrayLike) -> tuple[float, float, float]:
    """One size or three as (dx, dy, dz)."""
    size = np.ravel(value).astype(float)
    if len(size) not in (1, 3) or not np.all((size > 0) & (size < 1)):
        raise InputError(f"voxel_size is {value!r}; give one or three sizes in m, such as 0.002 for 2 mm.")
    dx, dy, dz = np.broadcast_to(size, 3).tolist()
    return dx, dy, dz


def grid_axes(shape: ArrayLike, voxel_size: ArrayLike, centre: ArrayLike = (0, 0, 0)) -> list[np.ndarray]:
    """The voxel centres of a grid along each axis."""
    grid = zip(np.ravel(shape), np.ravel(voxel_size), np.ravel(centre), strict=True)
    return [middle + (np.arange(n) - n // 2) * size for n, size, middle in grid]
