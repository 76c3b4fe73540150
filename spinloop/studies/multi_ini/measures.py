"""What one, two and three projections can tell, from the reference scans alone."""

from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
from scipy import ndimage, sparse

from spinloop.analysis import fwhm, roc_area
from spinloop.phantoms import Phantom, head32
from spinloop.recon.inverse import Forward, JointOperator, Projection, read_projections, solve_joint
from spinloop.recon.inverse.joint import Solver
from spinloop.sequences import design
from spinloop.simulator import simulate
from spinloop.studies.people import averaged, volunteer
from spinloop.studies.scoring import gathered, tissue_map

COUNTS = (1, 2, 3)
NAMES = ("one projection", "two projections", "three projections")
SNRS = (3.5, 5, 10, 20)
TOLERANCE = 1e-2
_CLUSTERS = np.array([[0, 0, 0], [0, -0.068, 0], [-0.052, 0, 0]])  # m: the centre, and two near the skull.
_BACKGROUND, _ITERATIONS, _REPEATS = 0.28, 30, 2


@dataclass(frozen=True)
class Size:
    """The simulations have `people` subjects, and the task has `volunteers`, with so many `frames` in a run."""

    matrix: int
    task_matrix: int
    people: int
    volunteers: int
    frames: int
    sources: int
    replicas: int


SIZES = Size(64, 32, 6, 12, 2400, 256, 8), Size(16, 12, 2, 2, 2400, 16, 3), Size(10, 8, 1, 1, 600, 4, 1)


class Pair:
    """Two scans of one head. Data come from the `source`, and the reference of the other reconstructs them."""

    def __init__(self, source: list[Projection], inverse: list[Projection], subject: Phantom) -> None:
        self.source, self.grid = source, inverse[0].geometry
        self.operators = {n: JointOperator([view.forward for view in inverse[:n]]) for n in COUNTS}
        self.image = np.sqrt(np.mean([view.reference_image**2 for view in inverse], axis=0))
        self.brain = gathered(tissue_map(subject, "grey", "white"), subject, self.grid) > 0.35

    def reconstruct(self, volumes: np.ndarray, views: list[Projection]) -> np.ndarray:
        """`volumes` (x, y, z, frame) after projection by `views` and the paper's 20 iterations of CGS."""
        return solve_joint(self.operators[len(views)], [view.forward(volumes) for view in views], "cgs")


def _rows(forward: Forward, voxels: np.ndarray) -> sparse.csr_array:
    """The whitened operator as a matrix on the masked `voxels`."""
    index = list(np.nonzero(voxels))
    depth = index.pop(forward.axis)
    values = (forward.white @ forward.matrix)[*index, :, depth].astype(complex)
    row = np.ravel_multi_index(index, forward.matrix.shape[:2])[:, None] * values.shape[1] + np.arange(values.shape[1])
    column = np.broadcast_to(np.arange(len(depth))[:, None], row.shape)
    return sparse.csr_array((values.ravel(), (row.ravel(), column.ravel())))


def _scan(subject: Phantom, matrix: int, seed: int, dummies: int = 60) -> list[Projection]:
    """With the noise of the paper's two repetitions of the reference."""
    timeline = design("multi-ini", matrix=matrix, frames=1, order="alternating", dummies=dummies)
    noise = _REPEATS**-0.5
    return read_projections(
        simulate(timeline, averaged(subject, _REPEATS), head32(), tolerance=TOLERANCE, noise=noise, seed=seed)
    )


def condition_numbers(matrix: int, seed: int) -> dict[str, Any]:
    """Of the voxels inside the skull."""
    subject = volunteer(0.128 / matrix, seed)
    views = _scan(subject, matrix, seed)
    voxels = gathered(tissue_map(subject, "grey", "white", "csf"), subject, views[0].geometry) > 0.1
    gram, numbers = np.zeros((voxels.sum(),) * 2, complex), []
    for view in views:
        rows = _rows(view.forward, voxels)
        gram += (rows.conj().T @ rows).toarray()
        values = np.linalg.eigvalsh(gram)
        numbers.append(np.sqrt(values[-1] / max(values[0], 1e-15 * values[-1])))
    return {"numbers": numbers}


def _misfits(operator: JointOperator, rows: np.ndarray, solver: Solver, iterations: int) -> np.ndarray:
    """The squared misfit of each iterate, over that of the empty image from which they start."""
    sizes = [np.linalg.norm(rows - operator(x)) ** 2 for x in islice(operator.iterates(rows, solver), iterations)]
    return np.divide(sizes, np.linalg.norm(rows) ** 2)


def _still_head(pair: Pair) -> dict[str, Any]:
    """The other scan's first frame, whose right answer is 1 everywhere."""
    frames, misfits, errors = [view.images(slice(1)) for view in pair.source], [], []
    images = [pair.image]
    for count, operator in pair.operators.items():
        misfits.append(_misfits(operator, operator.stack(frames[:count]), "cgs", _ITERATIONS))
        x = solve_joint(operator, frames[:count], "cgs")[..., 0]
        errors.append(np.sum(np.abs(pair.image * (1 - x))) / pair.image.sum())
        images.append(np.abs(x) * pair.image)
    cuts = np.array(images)[..., [pair.grid.shape[2] // 2]]
    return {"misfits": misfits, "errors": errors, "images": cuts, "affine": pair.grid.affine}


def _point_spread(pair: Pair, places: np.ndarray, views: list[Projection]) -> np.ndarray:
    """The means over sources at `places` of the FWHM, and of Eq. 7 along the widest profile and over the volume."""
    numbers = np.arange(len(places))
    points = np.zeros((*pair.grid.shape, len(places)), np.complex64)
    points[*places.T, numbers] = 1
    spread = np.abs(pair.reconstruct(points, views))
    lines = np.array(
        [[spread[:, y, z, i], spread[x, :, z, i], spread[x, y, :, i]] for i, (x, y, z) in enumerate(places)]
    )
    sums = np.array([lines.sum(axis=2).max(axis=1), spread.sum(axis=(0, 1, 2))])
    return np.vstack([fwhm(lines).max(axis=1), sums / spread[*places.T, numbers]]).mean(axis=1)


def _roc_areas(pair: Pair, replicas: int, rng: np.random.Generator) -> np.ndarray:
    """(projections, SNR). As in the paper the noise is in the object, and not in the coils."""
    active = np.zeros(pair.grid.shape, bool)
    active[*np.rint((_CLUSTERS - pair.grid.affine[:3, 3]) / pair.grid.voxel_size).astype(int).T] = True
    active, levels = ndimage.maximum_filter(active, 3), np.repeat(np.array(SNRS, np.float32), replicas)
    volumes = _BACKGROUND * (rng.standard_normal((*active.shape, len(levels)), np.float32) + active[..., None] * levels)
    judged = pair.brain | active
    estimates = (pair.reconstruct(volumes, pair.source[:count]).real[judged] for count in COUNTS)
    areas = [[roc_area(x, active[judged]) for x in own.T] for own in estimates]
    return np.reshape(areas, (len(COUNTS), len(SNRS), replicas)).mean(axis=2)


def from_references(size: Size, seed: int) -> dict[str, Any]:
    """Two scans of one person, at other phases of heartbeat and breathing. Data come from one, as in the paper."""
    subject = volunteer(0.128 / size.matrix, seed, diffusion=True)  # The crusher works through diffusion.
    pair = Pair(_scan(subject, size.matrix, 2 * seed), _scan(subject, size.matrix, 2 * seed + 1, 77), subject)
    rng = np.random.default_rng(seed)
    places = rng.permutation(np.argwhere(pair.brain))[: size.sources]
    spreads = [_point_spread(pair, places, pair.source[:count]) for count in COUNTS]
    return _still_head(pair) | {"spreads": spreads, "areas": _roc_areas(pair, size.replicas, rng)}
