"""What a run returns."""

from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from matplotlib.figure import Figure

from spinloop.data.image import Image
from spinloop.formats.nifti import read_nifti
from spinloop.plots import on_screen
from spinloop.plots.images import comparison


class Result(dict[str, Any]):
    """The scores of metrics.json by name, and the `folder` with the run's files."""

    def __init__(self, metrics: dict[str, Any], folder: Path) -> None:
        super().__init__(metrics)
        self.folder = folder

    def __repr__(self) -> str:
        lead = f"Reconstruction error {self['reconstruction_error']:.3g}, " if "reconstruction_error" in self else ""
        lines = [f"{lead}NRMSE {self['nrmse']:.3g} by {self['method']}, {' × '.join(map(str, self['shape']))}"]
        if "contrasts" in self:
            lines.append(
                f"Series: {', '.join(self['contrasts'])}" + f"; analysed: {self['analysed']}" * ("tsnr" in self)
            )
        if self.get("discarded"):
            lines.append(f"The analysis leaves out the first {self['discarded']} frame(s).")
        if self["failed_checks"]:
            lines.append(f"The sequence fails these checks: {', '.join(self['failed_checks'])}")
        for name, scores in self.get("activation", {}).items():
            if "roc_area" in scores:
                change = f"{scores['percent_change']:.2f}% signal change (true {scores['true_percent_change']:.2f}%)"
                lines.append(f"{name}: {change}, ROC area {scores['roc_area']:.3f}")
        return "\n".join(lines)

    @property
    def image(self) -> Image:
        return read_nifti(self.folder / "image.nii.gz")

    @property
    def truth(self) -> Image:
        return read_nifti(self.folder / "truth.nii.gz")

    def _first(self, name: str) -> Image:
        file: Any = nib.load(self.folder / f"{name}.nii.gz")
        data = file.dataobj[..., 0] if file.ndim > 3 else np.asarray(file.dataobj)
        return Image(data, np.diag([1e-3, 1e-3, 1e-3, 1]) @ file.affine)

    def plot(self) -> Figure:
        """Truth, image and their difference in the first frame."""
        return comparison(self._first("truth"), self._first("image"), on_screen)
