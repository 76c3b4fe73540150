"""Reconstructs every Siemens scan in a folder, beside the best single delay: `real_scans.py FOLDER [PICTURE]`."""

import sys
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from spinloop import reconstruct
from spinloop.analysis import ghost_ratio
from spinloop.formats import read_raw
from spinloop.pipeline.ghosting import ghost_ratios
from spinloop.recon.epi.autofocus import object_mask
from spinloop.recon.registry import make_method


def main() -> None:
    warnings.simplefilter("ignore")
    files = sorted(Path(sys.argv[1]).glob("*.dat"))
    figure = Figure(figsize=(16, 4 * -(-len(files) // 4)), layout="constrained")
    for number, path in enumerate(files, 1):
        raw = read_raw(path)
        method = make_method("auto", raw.timeline)
        plan = method.plan(raw)
        image, ghosts = np.abs(plan.series.load().data).squeeze(), ghost_ratios(raw, method, plan)
        line = f"{path.name:44}delay {plan.notes.get('gradient_delay', np.nan) * 1e6:5.2f} µs"
        if ghosts:
            delays, inside = np.arange(-5e-6, 5e-6, 1e-7) + plan.notes["gradient_delay"], object_mask(image)
            best = min(ghost_ratio(reconstruct(raw, gradient_delay=d).data[..., 0], inside) for d in delays[40:61])
            line += f"  ghost {ghosts[0]:5.1%} before, {ghosts[1]:5.1%} after, {best:5.1%} at the best single delay"
            if (blind := next(path.parent.glob(f"{path.name[:3]}*pe0.dat"), None)) is not None:
                line += (
                    f", {ghost_ratio(reconstruct(raw, reference=str(blind)).data[..., 0], inside):5.1%} by blips off"
                )
        print(line, flush=True)
        axes = figure.add_subplot(-(-len(files) // 4), 4, number, title=path.stem)
        axes.imshow(np.sqrt(image.T), origin="lower", cmap="gray")
    if len(sys.argv) > 2:
        figure.savefig(sys.argv[2], dpi=90)


if __name__ == "__main__":
    main()
