"""Each image's samples after the corrections of its readout, in the form that the solvers take."""

from spinloop.kspace.record import KSpace
from spinloop.recon.epi.corrections import Corrections
from spinloop.recon.prepared.cartesian import Cartesian, Gridded, skips_lines
from spinloop.recon.prepared.noncartesian import NonCartesian, Scattered, is_undersampled

Prepared = Cartesian | NonCartesian
ImageSamples = Gridded | Scattered


def prepare(kspace: KSpace, corrections: Corrections | None = None) -> Prepared:
    return (Cartesian if kspace.geometry.cartesian else NonCartesian)(kspace, corrections or Corrections())


def is_folded(kspace: KSpace) -> bool:
    """Whether the images alias unless the coils unfold them."""
    return kspace.multiband > 1 or (skips_lines if kspace.geometry.cartesian else is_undersampled)(kspace)
