"""The studies by name."""

from collections.abc import Callable

from spinloop.errors import unknown
from spinloop.formats.files import PathLike
from spinloop.formats.outputs import filling
from spinloop.pipeline.cluster import on_cluster
from spinloop.studies import compare, es_ini, mspecs, multi_ini, multishot, vsi
from spinloop.studies.findings import Claim, Findings

STUDIES: dict[str, Callable[[bool], Findings]] = {
    "compare": compare.study,
    "es-ini": es_ini.study,
    "mspecs": mspecs.study,
    "multi-ini": multi_ini.study,
    "multishot-epi": multishot.study,
    "vsi": vsi.study,
}


def run_study(name: str, folder: PathLike, quick: bool = False, scheduler: str | None = None) -> list[Claim]:
    """Run a study, at the paper's size or a `quick` one, and leave report.html and claims.json in `folder`.

    Its subjects and cases go to the Dask `scheduler` at this address, if one is given.
    """
    if name not in STUDIES:
        raise unknown("study", name, STUDIES)
    with on_cluster(scheduler), filling(folder) as scratch:
        findings = STUDIES[name](quick)
        findings.save_in(scratch)
    return findings.claims
