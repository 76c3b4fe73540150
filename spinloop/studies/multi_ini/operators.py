"""What one, two and three projections can tell, from the reference scans alone (the paper's Figs. 2 to 6)."""

from itertools import islice

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage, sparse

from spinloop.analysis import fwhm, roc_area
from spinloop.formats.figures.images import show
from spinloop.phantoms import Phantom, head, head32
from spinloop.recon.inverse import Forward, JointOperator, Projection, read_projections, solve_joint
from spinloop.recon.inverse.joint import Solver
from spinloop.sequences import design
from spinloop.simulator import simulate
from spinloop.studies.findings import Findings
from spinloop.studies.scoring import gathered, tissue_map

COUNTS = (1, 2, 3)
NAMES = ("one projection", "two projections", "three projections")
_CLUSTERS = np.array([[0, 0, 0], [0, -0.068, 0], [-0.052, 0, 0]])  # m: the centre, and two near the skull.
_SOLVERS: dict[Solver, str] = {"cgs": "-", "cg": ":"}
_BACKGROUND = 0.28


class Pair:
    """Two scans of one head. Data come from the `source`, and the reference of the other reconstructs them."""

    def __init__(self, source: list[Projection], inverse: list[Projection], subject: Phantom) -> None:
        self.source, self.grid = source, inverse[0].geometry
        self.operators = {n: JointOperator([view.forward for view in inverse[:n]]) for n in COUNTS}
        self.image = np.sqrt(np.mean([view.reference_image**2 for view in inverse], axis=0))
        self.brain = gathered(tissue_map(subject, "grey", "white"), subject, self.grid) > 0.35

    def reconstruct(self, volumes: np.ndarray, count: int) -> np.ndarray:
        """`volumes` (x, y, z, frame) after projection and the paper's 20 iterations of CGS."""
        return solve_joint(self.operators[count], [view.forward(volumes) for view in self.source[:count]], "cgs")


def _rows(forward: Forward, voxels: np.ndarray) -> sparse.csr_array:
    """The whitened operator as a matrix on the masked `voxels`."""
    index = list(np.nonzero(voxels))
    depth = index.pop(forward.axis)
    values = (forward.white @ forward.matrix)[*index, :, depth].astype(complex)
    row = np.ravel_multi_index(index, forward.matrix.shape[:2])[:, None] * values.shape[1] + np.arange(values.shape[1])
    column = np.broadcast_to(np.arange(len(depth))[:, None], row.shape)
    return sparse.csr_array((values.ravel(), (row.ravel(), column.ravel())))


def conditioning(findings: Findings, matrix: int) -> None:
    subject = head(0.128 / matrix)
    views = read_projections(simulate(design("multi-ini", matrix=matrix, frames=1, rest=0), subject, head32(), noise=1))
    voxels = gathered(tissue_map(subject, "grey", "white", "csf"), subject, views[0].geometry) > 0.1
    gram, numbers = np.zeros((voxels.sum(),) * 2, complex), []
    for view in views:
        rows = _rows(view.forward, voxels)
        gram += (rows.conj().T @ rows).toarray()
        values = np.linalg.eigvalsh(gram)
        numbers.append(np.sqrt(values[-1] / max(values[0], 1e-15 * values[-1])))
    steps = np.divide(numbers[:-1], numbers[1:])
    findings.claim(
        "The condition number falls with each projection, and most with the second",
        "9.2e12, 2.8e7, 1.2e7",
        ", ".join(f"{number:.2g}" for number in numbers),
        steps[0] > steps[1] > 1,
    )
    findings.heading("Conditioning")
    findings.text(
        f"The condition numbers are those of the {voxels.sum()} voxels inside the skull at {matrix}³. The paper's are "
        "of all voxels at 32³, whose empty ones make them far larger, so only their order can be compared."
    )


def convergence(findings: Findings, pair: Pair, iterations: int) -> None:
    """On the other scan's first frame, whose right answer is 1 everywhere."""
    frames = [view.images(slice(1)) for view in pair.source]
    figure = Figure(figsize=(11, 6.2), layout="constrained")
    halves = figure.add_gridspec(2)
    top, bottom = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
    curves, pictures, cut = top.subplots(), bottom.subplots(1, 4), pair.grid.shape[2] // 2
    style = {"cmap": "gray", "vmin": 0, "vmax": np.percentile(pair.image, 99.9)}
    left, errors = [], []
    for count, axes in zip(COUNTS, pictures[1:], strict=True):
        operator = pair.operators[count]
        rows = operator.stack(frames[:count])
        for solver, line in _SOLVERS.items():
            misfit = [
                np.linalg.norm(rows - operator(x)) ** 2 for x in islice(operator.iterates(rows, solver), iterations)
            ]
            label = f"{NAMES[count - 1]}, {solver.upper()}"
            curves.semilogy(np.arange(iterations) + 1, misfit / misfit[0], line, color=f"C{count - 1}", label=label)
            left += [misfit[9] / misfit[0]] if solver == "cgs" else []
        x = solve_joint(operator, frames[:count], "cgs")[..., 0]
        errors.append(float(np.sum(np.abs(pair.image * (1 - x))) / pair.image.sum()))
        drawn = show(axes, np.abs(x) * pair.image, pair.grid.affine, 2, cut, **style)
        axes.set_title(f"{NAMES[count - 1]}\nρ {errors[-1]:.2f}")
    show(pictures[0], pair.image, pair.grid.affine, 2, cut, **style)
    pictures[0].set_title("reference")
    bottom.colorbar(drawn, ax=pictures[-1], label="relaxed water", shrink=0.5)
    curves.set(xlabel="iteration", ylabel="squared misfit over the first")
    curves.legend(ncols=3)
    findings.claim("Misfit after 10 iterations of CGS, at its worst: 0.02 or less", 0.01, max(left), max(left) <= 0.02)
    findings.claim("Error ρ of a still head, one projection", 0.47, errors[0])
    findings.claim("Error ρ of a still head, two projections", 0.38, errors[1])
    findings.claim("The third projection lowers ρ further", "slightly", errors[2], errors[2] < errors[1])
    findings.heading("Convergence and error")
    findings.figure(figure, "Convergence, and a still head from one, two and three projections")
    findings.text(
        "One scan's frame is reconstructed from zero with the reference of another scan, which has other noise and "
        "another phase of heartbeat and breathing. The projections are coronal, then sagittal, then transverse."
    )


def point_spread(findings: Findings, pair: Pair, sources: int) -> None:
    places = np.random.default_rng(0).permutation(np.argwhere(pair.brain))[:sources]
    points = np.zeros((*pair.grid.shape, sources), np.complex64)
    points[*places.T, np.arange(sources)] = 1
    figure, rows = Figure(figsize=(7, 3.2), layout="constrained"), []
    axes = figure.subplots()
    for count, papers in zip(COUNTS, ((2.6, 16.9), (2.5, 7.0), (1.4, 4.7)), strict=True):
        spread = np.abs(pair.reconstruct(points, count))
        lines = [[spread[:, y, z, i], spread[x, :, z, i], spread[x, y, :, i]] for i, (x, y, z) in enumerate(places)]
        widths = fwhm(np.array(lines)).max(axis=1)
        at_source = spread[*places.T, np.arange(sources)]
        effective, whole = np.sum(lines, axis=2).max(axis=1) / at_source, spread.sum(axis=(0, 1, 2)) / at_source
        findings.claim(f"FWHM in pixels, {NAMES[count - 1]}", papers[0], widths.mean())
        findings.claim(f"Effective resolution in pixels, {NAMES[count - 1]}", papers[1], effective.mean())
        rows.append((NAMES[count - 1], *(f"{own.mean():.2f} ± {own.std():.2f}" for own in (widths, effective, whole))))
        deepest = np.argmin(np.linalg.norm(places - np.array(pair.grid.shape) // 2, axis=1))
        profile = lines[deepest][1]
        axes.plot(np.arange(len(profile)) - places[deepest, 1], profile / profile.max(), label=NAMES[count - 1])
    axes.set(xlabel="y from the deepest source (pixels)", ylabel="estimate over its peak")
    axes.legend()
    findings.heading("Point spread")
    findings.figure(figure, "The point spread of a deep source")
    findings.table(rows, ("", "FWHM (pixels)", "Effective resolution (pixels)", "The same over the volume"))
    findings.text(
        f"Mean and standard deviation over {sources} random brain voxels, of the widest of the profiles along x, y "
        "and z. The effective resolution is a profile's summed magnitude over its value at the source. Summed over "
        "the volume instead, it counts the faint tails that a joint solution spreads beyond the source's column."
    )


def detection(findings: Findings, pair: Pair, snrs: list[float], replicas: int) -> None:
    centres = np.rint((_CLUSTERS - pair.grid.affine[:3, 3]) / pair.grid.voxel_size).astype(int)
    active = np.zeros(pair.grid.shape, bool)
    active[*centres.T] = True
    active = ndimage.maximum_filter(active, 3)
    rng, judged = np.random.default_rng(0), pair.brain | active
    levels, areas = np.repeat(np.array(snrs, np.float32), replicas), np.zeros((len(COUNTS), len(snrs) * replicas))
    for part in np.array_split(np.arange(len(levels)), -(-len(levels) // 64)):
        noise = rng.standard_normal((*active.shape, len(part)), np.float32)
        volumes = _BACKGROUND * (noise + active[..., None] * levels[part])
        for count in COUNTS:
            areas[count - 1, part] = [
                roc_area(x, active[judged]) for x in pair.reconstruct(volumes, count).real[judged].T
            ]
    areas = areas.reshape(len(COUNTS), len(snrs), replicas).mean(axis=2)
    at_ten = areas[:, snrs.index(10)]
    findings.claim(
        "ROC area at SNR 10, each within 0.01",
        "0.9921, 0.9994, 0.9995",
        ", ".join(f"{area:.4f}" for area in at_ten),
        np.allclose(at_ten, [0.9921, 0.9994, 0.9995], atol=0.01),
    )
    rises = int(np.sum(np.all(np.diff(areas, axis=0) >= -1e-4, axis=0)))
    findings.claim(
        "SNRs at which no added projection lowers the ROC area", "all", f"{rises} of {len(snrs)}", rises == len(snrs)
    )
    figure = Figure(figsize=(7, 3.2), layout="constrained")
    axes = figure.subplots()
    axes.plot(snrs, areas.T, "o-", label=NAMES)
    axes.set(xlabel="SNR", ylabel="area under the ROC curve")
    axes.legend()
    findings.heading("Detection")
    findings.figure(figure, "The area under the ROC curve against SNR")
    findings.text(
        f"Three clusters of 27 voxels in a volume of noise, projected by the other scan's reference; {replicas} "
        "replicas, judged inside the brain. As in the paper the noise is in the object, and not in the coils."
    )
