"""Echo-shifted inverse imaging: Chang et al., NeuroImage 78:325, 2013."""

from spinloop.phantoms.anatomy import head
from spinloop.studies.es_ini import fat, flip, latency, resolution, stability
from spinloop.studies.findings import Findings


def study(quick: bool) -> Findings:
    """Echo-shifted inverse imaging: signal, stability, point spread, fat, and latencies of 50 and 400 ms."""
    matrix = 32 if quick else 64
    findings = Findings(
        "Echo-shifted inverse imaging (Chang et al., 2013)",
        "Quick size: 32³, and 16³ with one run for each subject in the latency experiment. Larger voxels have "
        "less thermal noise and a wider point spread than the paper's, so these figures only show the method at work."
        if quick
        else "The paper's size: 64³, and six subjects with eight runs of 180 s.",
    )
    subject = head(0.128 / matrix)
    flip.signal(findings, matrix, quick)
    flip.temporal_snr(findings, subject, matrix, quick)
    stability.compare(findings, subject, matrix, 30 if quick else 180)
    resolution.point_spread(findings, fat.ghost(findings, subject, matrix), subject)
    latency.experiment(findings, 16 if quick else 64, 1 if quick else 8)
    return findings
