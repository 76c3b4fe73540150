"""The paper's multiband scan, 490 frames of 96² with 8 slices and 8 coils: `recon` against the scan's own time."""

import tempfile
from dataclasses import replace
from pathlib import Path

from measure import spinloop

from spinloop import design, simulate
from spinloop.formats import write_mrd
from spinloop.phantoms import head, head8

FRAMES = 490


def scan(bands: int, path: Path) -> None:
    # The methods' work does not depend on the object, so a coarse one of white matter keeps the scans short.
    subject = head(0.008, z_range=(-0.012, 0.012))
    subject = replace(subject, tissues=subject.tissues[1:2])
    timeline = design("sms", multiband=bands, shift="caipi", frames=FRAMES, cycle=True)
    write_mrd(simulate(timeline, subject, head8(), tolerance=1e-2, noise=1, stream=True), path)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for bands in (2, 8):
            scan(bands, Path(folder, "a.h5"))
            for method in ("mspecs", "slice-grappa"):
                seconds, peak = spinloop(f"recon a.h5 --method {method} -o a.nii --force", folder)
                print(f"multiband {bands}, {method}: {seconds / FRAMES:.3f} of the frames' time, {peak:.1f} GB")


if __name__ == "__main__":
    main()
