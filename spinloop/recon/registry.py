"""The reconstruction methods by name."""

from typing import Any

from spinloop.data.image import Image
from spinloop.data.raw import RawData
from spinloop.data.timeline import Timeline
from spinloop.errors import unknown
from spinloop.formats.files import PathLike
from spinloop.formats.scans import read_raw
from spinloop.recon.inverse.methods import Joint, Lcmv, MinimumNorm
from spinloop.recon.method import Method
from spinloop.recon.methods.fourier import Fourier, Multishot, Rss, Sense
from spinloop.recon.sms.methods import Bayesian, Grappa, SmsSense, SplitGrappa
from spinloop.settings import Named, register

METHODS: dict[str, type[Method]] = {
    method.name: method
    for method in (Fourier, Multishot, Rss, Sense, MinimumNorm, Lcmv, Joint, Bayesian, SmsSense, Grappa, SplitGrappa)
}


def register_method(method: Named) -> Named:
    """A class decorator that makes your `ImageMethod` known to `reconstruct`, `run` and `sweep` in this process."""
    return register(METHODS, method, Method)


def make_method(name: str, timeline: Timeline, /, **settings: Any) -> Method:
    """The named method. `auto` is the one in the file's definition `Reconstruction`, or else `fourier`."""
    if name == "auto":
        stated = timeline.definitions.get("Reconstruction", "")
        name = stated if stated in METHODS else Fourier.name
    if name not in METHODS:
        raise unknown("method", name, ["auto", *METHODS])
    return METHODS[name](**settings)


def reconstruct(raw: RawData | PathLike, method: str = "auto", *, keep_phase: bool = False, **settings: Any) -> Image:
    """The image of `raw`, or of a file of raw data, in RAS+ and in units of relaxed water.

    It is the magnitude, unless `keep_phase` is set and the method has a phase to keep.
    """
    data = raw if isinstance(raw, RawData) else read_raw(raw)
    series = make_method(method, data.timeline, **settings).plan(data).series
    return (series if keep_phase else series.magnitude()).load()
