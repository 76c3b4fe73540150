"""Fuzzes the .seq reader, which may only give a finite timeline or an InputError.

pip install atheris; python benchmarks/fuzz_reader.py FOLDER -max_total_time=300
"""

import sys
import warnings
from pathlib import Path

import atheris
import numpy as np

with atheris.instrument_imports(include=["spinloop"], exclude=["spinloop.data.moments"]):  # Numba compiles that.
    from spinloop import InputError
    from spinloop.formats.pulseq import parse_seq

HEAD = """[VERSION]\nmajor 1\nminor {}\nrevision 0
[DEFINITIONS]\nAdcRasterTime 1e-07\nBlockDurationRaster 1e-05\nGradientRasterTime 1e-05\nRadiofrequencyRasterTime 1e-06
SegmentGap 0.0001\nLabelREF 1 1
[BLOCKS]\n1 40 1 1 2 0 0 1\n2 40 0 0 0 3 1 2\n3 5 0 0 0 0 0 5
[TRAP]\n1 1000 10 20 10 0
[EXTENSIONS]\n1 1 1 3\n2 2 1 4\n3 3 1 0\n4 4 1 0\n5 5 1 0
extension LABELSET 1\n1 1 TRID\nextension ROTATIONS 2\n1 1 0 0 0\nextension RF_SHIMS 3\n1 1 1 0
extension TRIGGERS 4\n1 1 1 0 10\nextension DELAYS 5\n1 0 0 1 TE
[SHAPES]\nshape_id 1\nnum_samples 5\n0.2\n0.2\n3\nshape_id 2\nnum_samples 5\n0\n1\n2\n3\n9
"""
EVENTS = {
    5: "[RF]\n1 100 1 1 2 4 100 0 0 0 0 e\n[GRADIENTS]\n2 9 0 0 1 -1 0\n3 9 0 0 1 2 0\n[ADC]\n1 5 100 20 0 0 0 0 1\n",
    4: "[RF]\n1 100 1 1 0 100 0 0\n[GRADIENTS]\n2 9 1 0 0\n3 9 1 2 0\n[ADC]\n1 5 100 20 0 0\n",
    3: "[RF]\n1 100 1 1 100 0 0\n[GRADIENTS]\n2 9 1 0\n3 9 1 0\n[ADC]\n1 5 100 20 0 0\n[DELAYS]\n40 9\n5 9\n",
}
WORDS = ["0", "-1", "1e308", "-1e308", "1e-320", "1e18", "4e9", "0.5", "49999999", "9" * 20, "²", "1_0", ""]


def mutate(data: bytes, size: int, seed: int) -> bytes:
    """Half the time one word is swapped for an extreme, which byte flips seldom reach."""
    rng, lines = np.random.default_rng(seed), [line.split(b" ") for line in data.split(b"\n")]
    if rng.random() < 0.5:
        return atheris.Mutate(data, size)
    words = lines[rng.integers(len(lines))]
    words[rng.integers(len(words))] = WORDS[rng.integers(len(WORDS))].encode()
    return b"\n".join(map(b" ".join, lines))[:size]


def read(data: bytes) -> None:
    try:
        timeline = parse_seq(data.decode(errors="replace"))
    except InputError:
        return
    assert np.isfinite(timeline.moment(timeline.starts)).all()
    assert np.isfinite(
        [timeline.pulse_centres.sum(), timeline.per_pulse("flip_deg").sum(), timeline.adc_starts.sum()]
    ).all()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    warnings.simplefilter("error", RuntimeWarning)
    Path(sys.argv[1]).mkdir(exist_ok=True)
    for minor, events in EVENTS.items():
        Path(sys.argv[1], f"{minor}.seq").write_text(HEAD.format(minor) + events + "[SIGNATURE]\nType md5\nHash 0\n")
        parse_seq(HEAD.format(minor) + events)
    atheris.Setup(sys.argv, read, custom_mutator=mutate)
    atheris.Fuzz()
