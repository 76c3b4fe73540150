"""Multishot partial-k-space EPI: Lu et al., MRM 50:1215, 2003."""

from spinloop.studies.findings import Findings
from spinloop.studies.multishot import phantom, rat


def study(quick: bool) -> Findings:
    """Multishot half-k-space EPI: ghosts, T2* blur, stability, and BOLD and blood volume in the rat."""
    findings = Findings(
        "Multishot partial-k-space EPI (Lu et al., 2003)",
        "Quick size: the paper's matrices, with coarser phantoms across the slice and half its frames."
        if quick
        else "The paper's size, with one simulated rat.",
    )
    phantom.methods(findings, quick)
    phantom.point_spread(findings)
    rat.stability(findings, quick)
    rat.blocks(findings, quick)
    return findings
