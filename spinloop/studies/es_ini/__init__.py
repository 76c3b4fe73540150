"""Echo-shifted inverse imaging: Chang et al., NeuroImage 78:325, 2013."""

from spinloop.studies.es_ini import fat, flip, latency, resolution, stability
from spinloop.studies.es_ini.size import FOV, SIZES
from spinloop.studies.findings import Findings, Scale


def study(scale: Scale) -> Findings:
    """Echo-shifted inverse imaging: signal, stability, point spread, fat, and latencies of 50 and 400 ms."""
    size = SIZES[scale]
    findings = Findings(
        "Echo-shifted inverse imaging (Chang et al., 2013)",
        scale > Scale.FULL,
        f"Voxels of {FOV / size.matrix * 1e3:g} mm in a slab of `person` around the visual cortex, on the paper's Trio "
        f"with its 32 coils. tSNR and point spread have {size.few} people, stability {2 * size.people}, the task "
        f"{size.volunteers}, and all else {size.people}. A person's task is one run with the noise of the mean of the "
        f"paper's eight, and the first {latency.GROUP} people stand for the paper's group.",
    )
    flip.signal(findings, size)
    flip.temporal_snr(findings, size)
    stability.compare(findings, size)
    latency.experiment(findings, size)
    fat.ghost(findings, size)
    resolution.point_spread(findings, size)
    return findings
