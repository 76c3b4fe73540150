"""`spinloop run` from the protocol to the report, against the time of its scan: `whole_runs.py [NAME[:THREADS]]...`.

More threads than cores show what they add to the memory, and nothing of their speed.
"""

import json
import sys
import tempfile
from pathlib import Path

from measure import spinloop

FOREIGN = Path(__file__).parents[2] / "shared" / "data" / "foreign"
RUNS = {
    "average": "epi --set slices=27 --set frames=57 --phantom brain-fmri",
    "person": "epi --phantom person",
    "longer": "epi --set frames=600 --phantom person",
    "moving": "epi --phantom person-moving",
    "whole-brain": "sms --set preset=whole-brain --set frames=375 --phantom person",
    "es-ini": "es-ini --phantom person",
    "3d": f"{FOREIGN / 'epi3d_caipi_lab.seq'} --repeat 16",
    "3d-person": f"{FOREIGN / 'epi3d_caipi_lab.seq'} --repeat 16 --phantom person",
}
ON_OTHER_THREADS = "person:1", "person:16", "whole-brain:16"

if __name__ == "__main__":
    for name in sys.argv[1:] or [*RUNS, *ON_OTHER_THREADS]:
        run, _, threads = name.partition(":")
        with tempfile.TemporaryDirectory() as folder:
            seconds, peak = spinloop(f"run {RUNS[run]} -o out", folder, SPINLOOP_THREADS=threads or "2")
            scan = json.loads(Path(folder, "out", "metrics.json").read_text())["scan_time"]
        print(f"{name}: {seconds:.0f} s, {seconds / scan:.2f} of the scan's {scan:.0f} s, in {peak:.1f} GB", flush=True)
