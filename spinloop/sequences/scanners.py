"""Scanner limits, as named records or TOML files."""

from pathlib import Path

from pydantic import Field

from spinloop.errors import unknown
from spinloop.formats.files import PathLike, read_toml
from spinloop.settings import Settings, versioned

FORMAT = 1


class Scanner(Settings):
    """The limits that a builder keeps to, in SI units. Gradient limits hold for each axis."""

    name: str = "custom"
    field: float = Field(gt=0, le=25, description="T")
    max_gradient: float = Field(gt=0, le=3, description="T/m; 40 mT/m is 0.04")
    max_slew: float = Field(ge=1, le=50_000, description="T/m/s")
    max_b1: float = Field(default=20e-6, gt=0, le=0.01, description="T; 20 µT is 20e-6")
    gradient_raster: float = Field(default=10e-6, ge=1e-6, le=1e-4, description="s")
    rf_raster: float = Field(default=1e-6, ge=1e-7, le=1e-4, description="s")
    adc_raster: float = Field(default=1e-7, ge=1e-9, le=1e-4, description="s")
    rf_dead_time: float = Field(default=100e-6, ge=0, le=1e-2, description="s")
    rf_ringdown: float = Field(default=30e-6, ge=0, le=1e-2, description="s")
    adc_dead_time: float = Field(default=20e-6, ge=0, le=1e-2, description="s")


SCANNERS = {
    scanner.name: scanner
    for scanner in (
        Scanner(name="siemens-trio", field=3.0, max_gradient=0.04, max_slew=180),
        Scanner(name="siemens-prisma", field=3.0, max_gradient=0.08, max_slew=200),
        Scanner(name="small-bore", field=3.0, max_gradient=0.25, max_slew=2100, max_b1=1e-4, gradient_raster=4e-6),
    )
}
DEFAULT_SCANNER = "siemens-trio"


def load_scanner(scanner: Scanner | PathLike = DEFAULT_SCANNER) -> Scanner:
    """A scanner by its name, or from a TOML file with the fields of `Scanner`."""
    if isinstance(scanner, Scanner):
        return scanner
    if scanner in SCANNERS:
        return SCANNERS[str(scanner)]
    path = Path(scanner)
    if not path.suffix and not path.exists():
        raise unknown("scanner", str(scanner), SCANNERS)
    return Scanner(**{"name": path.stem, **versioned(read_toml(path), FORMAT, path)})
