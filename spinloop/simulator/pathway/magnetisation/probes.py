"""What stands for a slab while its pathways are chosen: a few of its voxels, and the outline of its spectrum."""

from collections.abc import Iterable, Iterator

import numpy as np

from spinloop.simulator.matter import Matter
from spinloop.simulator.numerics import columns, groups
from spinloop.simulator.pathway.graph.operators import W
from spinloop.simulator.pathway.magnetisation.classes import half_widths
from spinloop.simulator.pathway.magnetisation.selection import Selection
from spinloop.simulator.pathway.magnetisation.setting import Setting
from spinloop.simulator.pulses import OFF_RESONANCE, R1, R2, Z

_PROBES = 8  # Half as many serve where T1 and T2 are the same everywhere, and again where a slab is only a rod.
_SAMPLE = 192  # Voxels from which they are picked.
_POSITION = 0.5  # The weight of position in the distance between voxels. The slab is thin where position matters.
_FLAT = 0.25  # Voxels, by which a slab's depth in the slices may vary before it needs probes at several.
_DEPTH_SHARE = 0.05  # Of a slab, for each of those.
_POINT = 1e-12  # m: a voxel whose sinc is 1 throughout.
_STEEPEST = (0.002, 0.01, 0.04, 0.15, 0.4)  # Fractions of a slab, at which its strata of the gradient end.


def outline_of(setting: Setting, entries: np.ndarray, box: np.ndarray) -> np.ndarray:
    """The rows that `visibility` needs, for `entries` within the extremes `box`."""
    matter = setting.exponent.matter
    weight, size, length = np.abs(matter.weight[entries]).astype(float), matter.voxel_size, np.ptp(box[: Z + 1], axis=1)
    # Over a period of the grid the spectrum's mean is Σ w² / (Σ w)², which a thin or sparse tissue raises.
    floor = np.divide(size, length, out=np.ones(3), where=length > 0)
    sparse = max(np.sum((weight / weight.sum()) ** 2) / floor.prod(), 1)
    floor[floor < 0.99] *= sparse ** (1 / max(np.sum(floor < 0.99), 1))
    slowest = [box[R2, 0], matter.r2_prime[entries].min(), 0]
    strata: Iterable[np.ndarray] = np.ones(3), np.zeros(3), np.zeros(3)
    if matter.graded and box[matter.gradient_rows].any():
        strata = _strata(columns(matter.spins[matter.gradient_rows], entries), weight)
    return np.array([length, size, setting.selection.band, slowest, np.minimum(floor, 1), *strata])


def without_voxel(outline: np.ndarray, selection: Selection) -> np.ndarray:
    """Where the integral across the voxel is known, the model must not count it again.

    A tilted slab keeps the narrow peak of its length along the other axes that it selects.
    """
    out, known = outline.copy(), selection.nodes > 1
    sideways = known & (selection.band < selection.band.max()) & (selection.cuts == 1)
    out[1, known], out[2, ~known] = _POINT * sideways[known], 0
    return out


def _strata(gradient: np.ndarray, weight: np.ndarray) -> Iterator[np.ndarray]:
    """Three rows for each range of the size of `gradient` (3, entry), since it is large on all axes at once."""
    order = np.argsort(-np.linalg.norm(gradient, axis=0), kind="stable")
    shares = weight[order] / weight.sum()
    for own in groups(np.searchsorted(_STEEPEST, np.cumsum(shares))):
        values = gradient[:, order[own]]
        yield from (np.full(3, shares[own].sum()), values.min(axis=1), values.max(axis=1))


def gradient_range(matter: Matter, entries: np.ndarray) -> np.ndarray:
    """(axis, 2): an even spread with the mean of the field's gradient in `entries`, and a little over its variance."""
    if not matter.graded:
        return np.zeros((3, 2))
    values, weight = columns(matter.spins[matter.gradient_rows], entries), np.abs(matter.weight[entries]).astype(float)
    mean = values @ weight / weight.sum()
    return mean[:, None] + np.outer(np.sqrt((values - mean[:, None]) ** 2 @ weight / weight.sum()), [-2, 2])


def probes_of(setting: Setting, entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The middles of groups of `entries` that differ in all that matters, and each group's share of the slab.

    Under tilted slices some are added, so that no slice passes between them.
    """
    matter = setting.exponent.matter
    weight = np.abs(matter.weight[entries])
    total = np.cumsum(weight, dtype=float)
    sample = np.searchsorted(total, (np.arange(_SAMPLE) + 0.5) / _SAMPLE * total[-1])
    slowest = np.argmin(matter.spins[R2, entries])
    sample = entries[np.append(sample, slowest)]
    x = setting.coordinates.of(matter.spins[:, sample])
    x = x / np.maximum(np.ptp(x, axis=1), 1e-6 * np.abs(x).max(axis=1) + 1e-30)[:, None]
    x[: Z + 1] *= 1 if setting.moving else _POSITION
    most = _PROBES if np.ptp(x[[R1, R2]], axis=1).any() or setting.moving else _PROBES // 2
    most = max(most // (2 if setting.selection.cuts > 1 else 1), W // np.prod(setting.selection.nodes))
    chosen, distances = [len(sample) - 1], []
    while True:
        distances.append(np.sum((x - x[:, chosen[-1:]]) ** 2, axis=0))
        nearest = np.min(distances, axis=0)
        if len(chosen) == most or nearest.max() < 1e-9:
            break
        chosen.append(int(np.argmax(nearest)))
    cells = groups(np.argmin(distances, axis=0))
    middles = [cell[np.argmin(np.sum((x[:, cell].T - x[:, cell].mean(axis=1)) ** 2, axis=1))] for cell in cells]
    if np.ptp(x[R2]):
        middles[0] = chosen[0]  # The longest T2 has the most pathways.
    deep = _through_depth(setting.selection, matter, sample)
    middles, shares = middles + deep, [len(cell) / len(sample) for cell in cells] + [_DEPTH_SHARE] * len(deep)
    if len(middles) == 1:  # One for each side of the line.
        middles, shares = 2 * middles, 2 * shares
    return sample[middles], np.divide(shares, sum(shares))


def _through_depth(selection: Selection, matter: Matter, entries: np.ndarray) -> list[np.intp]:
    """Places in `entries` that span their depth in tilted slices, which may reach only a stripe or a face of a slab."""
    depth, voxel = selection.aslant @ matter.spins[: Z + 1, entries], np.abs(selection.aslant) @ matter.voxel_size
    if np.ptp(depth) <= _FLAT * voxel:
        return []
    steps = int(np.ceil(np.ptp(depth) / max(voxel, 1 / selection.band.max())))
    return list(np.unique(np.abs(depth - np.linspace(depth.min(), depth.max(), steps + 1)[:, None]).argmin(axis=1)))


def off_centre(matter: Matter, probes: np.ndarray) -> np.ndarray:
    """The spins of `probes`, in turn a half width above and below the centre of their line.

    What a pulse of 180° leaves in the transverse plane is nothing at the centre, and counts over the line.
    """
    spins = matter.spins[:, probes]
    spins[OFF_RESONANCE] += half_widths(matter, probes) * (-1) ** np.arange(len(probes))
    return spins
