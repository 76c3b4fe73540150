"""Echo-shifted inverse imaging: Chang et al., NeuroImage 78:325, 2013."""

from spinloop.studies.es_ini import fat, flip, latency, resolution, stability
from spinloop.studies.es_ini.size import Size
from spinloop.studies.findings import Findings


def study(quick: bool) -> Findings:
    """Echo-shifted inverse imaging: signal, stability, point spread, fat, and latencies of 50 and 400 ms."""
    findings = Findings(
        "Echo-shifted inverse imaging (Chang et al., 2013)",
        "Quick size: voxels of 8 mm, a slab of the head for the time series, and one run for each subject with the "
        "thermal noise of eight. That changes noise and point spread, so these figures only show the method at work."
        if quick
        else "The paper's size: 64³, and six subjects with eight runs of 180 s.",
    )
    whole, slab = Size(quick), Size(quick, slab=True)
    flip.signal(findings, whole)
    # Diffusion damps the old pathways through which breathing disturbs the steady state.
    diffusing = Size(quick, slab=True, diffusion=True)
    flip.temporal_snr(findings, diffusing)
    stability.compare(findings, diffusing)
    resolution.point_spread(findings, fat.ghost(findings, whole), whole.anatomy)
    latency.experiment(findings, slab)
    return findings
