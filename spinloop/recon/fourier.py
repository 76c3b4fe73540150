"""The methods for scans that encode a whole image."""

from typing import ClassVar

from pydantic import Field

from spinloop.errors import InputError
from spinloop.formats.layout import Layout
from spinloop.formats.raw import RawData
from spinloop.formats.timeline import Timeline
from spinloop.recon.cartesian import Cartesian
from spinloop.recon.coils import noise_covariance, whitener
from spinloop.recon.method import Method, Reconstruction
from spinloop.recon.noncartesian import NonCartesian


def _image_layout(timeline: Timeline) -> Layout:
    layout = Layout(timeline)
    if layout.geometry.dimensions < 2:
        cause = "its ADCs do not cover two axes of k-space" if layout.imaging.any() else "no ADC follows an excitation"
        raise InputError(f"{timeline.name} encodes no image: {cause}. `simulate` gives its samples.")
    return layout


class Fourier(Method):
    """`sense` where there are several coils and the scan is undersampled or has noise, and otherwise `rss`."""

    name: ClassVar[str] = "fourier"

    damping: float = Field(default=1e-3, ge=0, le=10, description="Tikhonov weight, relative to full sampling")
    iterations: int = Field(default=25, ge=1, le=1000, description="of conjugate gradients")
    ghost_correction: bool = Field(default=True, description="by the navigators, if there are any")

    def check(self, timeline: Timeline) -> None:
        _image_layout(timeline)

    def plan(self, raw: RawData) -> Reconstruction:
        layout = _image_layout(raw.timeline)
        covariance = noise_covariance(raw, layout)
        options = raw, layout, whitener(covariance, raw.coils), self.damping, self.iterations
        solver = Cartesian(*options, self.ghost_correction) if layout.geometry.cartesian else NonCartesian(*options)
        name = self.name
        if name == Fourier.name:
            name = "sense" if raw.coils > 1 and (covariance is not None or solver.undersampled) else "rss"
        if solver.undersampled and raw.coils == 1 and self.name != "rss":
            raise InputError("Lines are missing, and one coil cannot unfold them. Use more coils, or the method rss.")
        return Reconstruction(name, layout, layout.geometry, lambda: solver.chunks(name == "sense"))


class Rss(Fourier):
    """Each coil's image alone, then their root sum of squares. Undersampling is left as aliasing."""

    name: ClassVar[str] = "rss"


class Sense(Fourier):
    """Noise whitening, ESPIRiT maps and SENSE. The image keeps its phase."""

    name: ClassVar[str] = "sense"
