"""The methods for scans that encode a whole image."""

import warnings
from typing import ClassVar

from pydantic import Field

from spinloop.data.raw import RawData
from spinloop.data.timeline import Timeline
from spinloop.errors import InputError, InputWarning
from spinloop.kspace.record import Layout
from spinloop.recon.epi.shots import PhaseReference
from spinloop.recon.method import Reconstruction
from spinloop.recon.methods.options import Options
from spinloop.recon.noise import noise_covariance, whitener
from spinloop.recon.partial_fourier import Formation
from spinloop.recon.prepared.cartesian import Cartesian
from spinloop.recon.prepared.noncartesian import NonCartesian


def _no_image(layout: Layout) -> InputError:
    cause = "its ADCs do not cover two axes of k-space" if layout.imaging.any() else "no ADC follows an excitation"
    return InputError(f"{layout.timeline.name} encodes no image: {cause}. `simulate` gives its samples.")


class Fourier(Options):
    """`sense` where there are several coils and the scan is undersampled or has noise, and otherwise `rss`."""

    name: ClassVar[str] = "fourier"

    def _layout(self, timeline: Timeline) -> Layout:
        layout = Layout(timeline)
        if self.echo is None:
            return layout
        own = layout.imaging & (timeline.label("ECO") == self.echo)
        if not own.any():
            raise InputError(f"{timeline.name} has no echo {self.echo}; its last is {timeline.label('ECO').max()}.")
        return Layout(timeline, own)

    def check(self, timeline: Timeline) -> None:
        if (layout := self._layout(timeline)).geometry.dimensions < 2:
            raise _no_image(layout)

    def _combination(self, noisy: bool, undersampled: bool) -> str:
        return "sense" if noisy or undersampled else "rss"

    def plan(self, raw: RawData) -> Reconstruction:
        layout = self._layout(raw.timeline)
        if layout.geometry.dimensions < 2:
            if not layout.geometry.cartesian:
                raise _no_image(layout)
            message = f"{raw.timeline.name} has no phase encoding, so each of its lines gives one profile."
            warnings.warn(message, InputWarning, stacklevel=2)
        covariance = noise_covariance(raw, layout)
        options = raw, layout, whitener(covariance, raw.coils), self
        solver = Cartesian(*options) if layout.geometry.cartesian else NonCartesian(*options)
        if solver.undersampled and raw.coils == 1 and self.name != "rss":
            raise InputError("Lines are missing, and one coil cannot unfold them. Use more coils, or the method rss.")
        several = raw.coils > 1 and layout.geometry.dimensions > 1
        combination = self._combination(covariance is not None, solver.undersampled) if several else "rss"
        name = combination if self.name == Fourier.name else self.name
        return Reconstruction(
            name, layout, solver.geometry, lambda: solver.chunks(combination == "sense"), notes=solver.notes
        )


class Rss(Fourier):
    """Each coil's image alone, then their root sum of squares. Undersampling is left as aliasing."""

    name: ClassVar[str] = "rss"

    def _combination(self, noisy: bool, undersampled: bool) -> str:
        return self.name


class Sense(Fourier):
    """Noise whitening, ESPIRiT maps and SENSE. The image keeps its phase."""

    name: ClassVar[str] = "sense"

    def _combination(self, noisy: bool, undersampled: bool) -> str:
        return self.name


class Multishot(Fourier):
    """Interleaved half-k-space EPI: navigators, the phase-encoded reference if there is one, and a phase map."""

    name: ClassVar[str] = "multishot"

    navigators: bool = Field(default=True, description="align the shots in phase and place")
    phase_reference: PhaseReference = Field(default="fixed", description="off, fixed or per-frame")
    partial_fourier: Formation = Field(default="conjugate", description="zero, conjugate, homodyne or pocs")

    def _combination(self, noisy: bool, undersampled: bool) -> str:
        return "sense" if undersampled else "rss"

    def plan(self, raw: RawData) -> Reconstruction:
        layout = Layout(raw.timeline)
        unreferenced = self.phase_reference == "fixed" and not (layout.reference & ~layout.imaging).any()
        off = unreferenced or not self.ghost_correction
        return Fourier.plan(self.model_copy(update={"phase_reference": "off"}) if off else self, raw)
