"""Multi-projection inverse imaging: Tsai et al., NeuroImage 61:304, 2012."""

from spinloop.phantoms import Motion, Physiology, head, head32
from spinloop.recon.inverse import read_projections
from spinloop.sequences import design
from spinloop.simulator import simulate
from spinloop.studies.findings import Findings
from spinloop.studies.multi_ini import delay, operators


def study(quick: bool) -> Findings:
    """Multi-projection inverse imaging: conditioning, error, point spread, detection, and a delay of 700 ms."""
    matrix = 32 if quick else 64
    findings = Findings(
        "Multi-projection inverse imaging (Tsai et al., 2012)",
        "Quick size: 32³, few replicas, and one run of each projection. A pixel is 8 mm where the paper's is 4 mm, "
        "so these figures only show the method at work."
        if quick
        else "The paper's size: 64³, 30 replicas, and four runs of 240 s for each projection.",
    )
    subject = head(0.128 / matrix, diffusion=True)  # The crusher works through diffusion.
    operators.conditioning(findings, 16 if quick else 24)
    timeline = design("multi-ini", matrix=matrix, frames=1, order="alternating")
    living, tolerance = subject.with_effects(Physiology(seed=1)), 1e-2 if quick else 3e-3
    other = read_projections(simulate(timeline, living, head32(), tolerance=tolerance, noise=1, seed=1))
    task = delay.Task(subject, matrix, 1 if quick else 4, tolerance)
    pair = operators.Pair(other, task.projections, subject)
    operators.convergence(findings, pair, 30 if quick else 200)
    coronal, turned = design("ini", matrix=matrix, frames=1), living.with_effects(Motion(-100, 0.001, 0.5))
    moved = read_projections(simulate(coronal, turned, head32(), tolerance=tolerance, noise=1, seed=1))
    operators.point_spread(findings, pair, moved, 16 if quick else 256)
    snrs = [3.5, 5, 10, 20] if quick else [3.5, 4, 4.5, 5, *range(10, 51, 5)]
    operators.detection(findings, pair, snrs, 3 if quick else 30)
    task.recover(findings)
    return findings
