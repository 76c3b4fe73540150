"""What one, two and three projections can tell, from the reference scans alone (the paper's Figs. 2 to 6)."""

from itertools import islice

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage, sparse

from spinloop.analysis import fwhm, roc_area
from spinloop.phantoms import Phantom, head, head32
from spinloop.plots.images import show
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
        matter = tissue_map(subject, *(tissue.name for tissue in subject.tissues))
        self.head = ndimage.binary_fill_holes(gathered(matter, subject, self.grid) > 0.05)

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


def _misfits(operator: JointOperator, rows: np.ndarray, solver: Solver, iterations: int) -> np.ndarray:
    """The squared misfit of each iterate over that of the first."""
    sizes = [np.linalg.norm(rows - operator(x)) ** 2 for x in islice(operator.iterates(rows, solver), iterations)]
    return np.divide(sizes, sizes[0])


def convergence(findings: Findings, pair: Pair, iterations: int) -> None:
    """On the other scan's first frame, whose right answer is 1 everywhere."""
    frames = [view.images(slice(1)) for view in pair.source]
    figure = Figure(figsize=(11, 6.2), layout="constrained")
    halves = figure.add_gridspec(2)
    top, bottom = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
    curves, pictures, cut = top.subplots(), bottom.subplots(1, 4, sharey=True), pair.grid.shape[2] // 2
    style = {"cmap": "gray", "vmin": 0, "vmax": np.percentile(pair.image, 99.9)}
    left, errors, consistent = [], [], []
    for count, axes in zip(COUNTS, pictures[1:], strict=True):
        operator = pair.operators[count]
        rows = operator.stack(frames[:count])
        for solver, line in _SOLVERS.items():
            misfit = _misfits(operator, rows, solver, iterations)
            label = f"{NAMES[count - 1]}, {solver.upper()}"
            curves.semilogy(np.arange(iterations) + 1, misfit, line, color=f"C{count - 1}", label=label)
            left += [(misfit[9], misfit[-1])] if solver == "cgs" else []
        consistent.append(_misfits(operator, operator.stack([own.still for own in operator.forwards]), "cgs", 10)[-1])
        x = solve_joint(operator, frames[:count], "cgs")[..., 0]
        errors.append(float(np.sum(np.abs(pair.image * (1 - x))) / pair.image.sum()))
        drawn = show(axes, np.abs(x) * pair.image, pair.grid.affine, 2, cut, **style)
        axes.set_title(f"{NAMES[count - 1]}\nρ {errors[-1]:.2f}")
    show(pictures[0], pair.image, pair.grid.affine, 2, cut, **style)
    pictures[0].set_title("reference")
    for axes in pictures:
        axes.label_outer()
    bottom.colorbar(drawn, ax=pictures, label="relaxed water", shrink=0.7)
    curves.set(xlabel="iteration", ylabel="squared misfit over the first")
    curves.legend(ncols=3)
    worst = max(tenth for tenth, _ in left)
    findings.claim("Misfit after 10 iterations of CGS, at its worst: 0.02 or less", 0.01, worst, worst <= 0.02)
    findings.claim("Error ρ of a still head, one projection", 0.47, errors[0])
    findings.claim("Error ρ of a still head, two projections", 0.38, errors[1])
    findings.claim("The third projection lowers ρ further", "slightly", errors[2], errors[2] < errors[1])
    findings.heading("Convergence and error")
    findings.figure(figure, "Convergence, and a still head from one, two and three projections")
    findings.table(
        [(name, *map(float, (*own, ideal))) for name, own, ideal in zip(NAMES, left, consistent, strict=True)],
        ("Misfit of CGS", "After 10 iterations", f"After {iterations}", "After 10, on the reference's own projection"),
    )
    findings.text(
        "One scan's frame is reconstructed from zero with the reference of another scan, which has other noise and "
        "another phase of heartbeat and breathing. The projections are coronal, then sagittal, then transverse."
    )


def _point_images(pair: Pair, places: np.ndarray, views: list[Projection]) -> tuple[np.ndarray, np.ndarray]:
    """For sources at `places`: their profiles (source, axis, voxel), and the three measures (measure, source)."""
    numbers = np.arange(len(places))
    points = np.zeros((*pair.grid.shape, len(places)), np.complex64)
    points[*places.T, numbers] = 1
    spread = np.abs(pair.reconstruct(points, views))
    lines = np.array(
        [[spread[:, y, z, i], spread[x, :, z, i], spread[x, y, :, i]] for i, (x, y, z) in enumerate(places)]
    )
    sums = np.array([lines.sum(axis=2).max(axis=1), spread.sum(axis=(0, 1, 2))])
    return lines, np.vstack([fwhm(lines).max(axis=1), sums / spread[*places.T, numbers]])


def point_spread(findings: Findings, pair: Pair, moved: list[Projection], sources: int) -> None:
    """`moved` is a coronal scan of the head in a slightly different pose."""
    places, anywhere = (
        np.random.default_rng(0).permutation(np.argwhere(mask))[:sources] for mask in (pair.brain, pair.head)
    )
    figure, cases = Figure(figsize=(7, 3.2), layout="constrained"), {}
    axes = figure.subplots()
    for count, papers in zip(COUNTS, ((2.6, 16.9), (2.5, 7.0), (1.4, 4.7)), strict=True):
        lines, cases[NAMES[count - 1]] = _point_images(pair, places, pair.source[:count])
        widths, effective, _ = cases[NAMES[count - 1]]
        findings.claim(f"FWHM in pixels, {NAMES[count - 1]}", papers[0], widths.mean())
        findings.claim(f"Effective resolution in pixels, {NAMES[count - 1]}", papers[1], effective.mean())
        deepest = np.argmin(np.linalg.norm(places - np.array(pair.grid.shape) // 2, axis=1))
        profile = lines[deepest][1]
        axes.plot(np.arange(len(profile)) - places[deepest, 1], profile / profile.max(), label=NAMES[count - 1])
    axes.set(xlabel="y from the deepest source (pixels)", ylabel="estimate over its peak")
    axes.legend()
    cases["one projection, after the head moved"] = _point_images(pair, places, moved)[1]
    cases["one projection, sources anywhere in the head"] = _point_images(pair, anywhere, pair.source[:1])[1]
    rows = [(name, *(f"{own.mean():.2f} ± {own.std():.2f}" for own in measures)) for name, measures in cases.items()]
    findings.heading("Point spread")
    findings.figure(figure, "The point spread of a deep source")
    findings.table(rows, ("", "FWHM (pixels)", "Effective resolution (pixels)", "The same over the volume"))
    findings.text(
        f"Mean and standard deviation over {sources} random brain voxels, of the widest of the profiles along x, y "
        "and z. The effective resolution is a profile's summed magnitude over its value at the source. Summed over "
        "the volume instead, it counts the faint tails that a joint solution spreads beyond the source's column. "
        "The last two rows try what the paper leaves open: a move of 1 mm along each axis and 0.5° about each "
        "between the two scans, and sources in skull and scalp too."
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
            estimates = pair.reconstruct(volumes, pair.source[:count]).real[judged]
            areas[count - 1, part] = [roc_area(x, active[judged]) for x in estimates.T]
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
