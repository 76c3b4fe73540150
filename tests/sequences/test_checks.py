"""Each check, with a file just inside its limit and one just outside. The files are written as text."""

import json

import numpy as np
import pypulseq as pp
import pytest
from pypulseq.utils.safe_pns_prediction import safe_example_hw
from scipy.integrate import quad

from spinloop import InputError, check, design
from spinloop.data.events import GAMMA
from spinloop.formats.pulseq import parse_seq, read_seq
from spinloop.sequences import load_scanner
from spinloop.sequences.checks.waveform import Waveform
from spinloop.sequences.parts.timing import System
from tests.helpers import DATA, needs_data, public_files

TRIO, GE, OPEN = map(load_scanner, ("siemens-trio", "ge-premier", "open-low-field"))
SHAPES = {1: [1, 1], 2: [0, 0], 3: [0, 100], 4: [0, 1], 5: [1, 0], 6: [0, 20]}


def text_of(blocks, *, more="", definitions="", shapes=None, raster=1e-5, minor=5, **sections):
    """`blocks` are rows of duration, RF, three gradients, ADC and extension."""
    parts = [
        f"[VERSION]\nmajor 1\nminor {minor}\nrevision 0",
        f"[DEFINITIONS]\nAdcRasterTime 1e-09\nBlockDurationRaster 1e-06\nGradientRasterTime {raster}",
        f"RadiofrequencyRasterTime 1e-06\n{definitions}",
        "[BLOCKS]\n" + "\n".join(f"{n} {row}" for n, row in enumerate(blocks, 1)),
        *(f"[{name}]\n{rows}" for name, rows in sections.items()),
        more,
        "[SHAPES]",
        *(
            f"shape_id {n}\nnum_samples {len(v)}\n" + "\n".join(map(str, v))
            for n, v in (SHAPES | (shapes or {})).items()
        ),
    ]
    return "\n".join(parts) + "\n"


def seq(blocks, **parts):
    return parse_seq(text_of(["100 0 0 0 0 0 0", *blocks], **parts))


def trap(tesla, rise=400, flat=200, delay=0):
    return f"1 {tesla * GAMMA} {rise} {flat} {rise} {delay}"


def pulse(tesla, delay=100):
    """A hard pulse of 100 µs."""
    return f"1 {tesla * GAMMA} 1 2 3 50 {delay} 0 0 0 0 e"


def adc(samples=8, dwell=10000, delay=20, frequency=0, number=1):
    return f"{number} {samples} {dwell} {delay} 0 0 {frequency} 0 0"


def turned(tesla, rise):
    """Equal gradients on x and y, turned by 45° onto y."""
    rotation = f"extension ROTATIONS 1\n1 {np.cos(np.pi / 8)} 0 0 {np.sin(np.pi / 8)}"
    return seq(["2000 0 1 1 0 0 1"], TRAP=trap(tesla / np.sqrt(2), rise), EXTENSIONS="1 1 1 0", more=rotation)


def joined(step):
    ramps = f"1 {0.01 * GAMMA} 0 {0.01 * GAMMA} 4 6 0\n2 {(0.01 + step) * GAMMA} 0 0 5 6 0"
    return seq(["200 0 1 0 0 0 0", "200 0 2 0 0 0 0"], GRADIENTS=ramps)


def sampled_joint(slew):
    """Two sampled gradients that are flat but for the step from the last sample of one to the first of the next."""
    step = slew * 1e-5
    ramps = f"1 {GAMMA} 0 {step / 2 * GAMMA} 7 0 0\n2 {GAMMA} {step / 2 * GAMMA} 0 8 0 0"
    return seq(["30 0 1 0 0 0 0", "30 0 2 0 0 0 0"], GRADIENTS=ramps, shapes={7: [0, 0, 0], 8: [step, step / 2, 0]})


def train(tesla, every, count):
    return seq([f"{every} 1 0 0 0 0 0"] * count, RF=pulse(tesla))


def tone(tesla, hertz):
    values = np.sin(2 * np.pi * hertz * (np.arange(20000) + 0.5) * 1e-5) * np.minimum(np.arange(20000)[::-1] / 99, 1)
    return seq(["200000 0 0 1 0 0 0"], GRADIENTS=f"1 {tesla * GAMMA} 0 0 7 0 0", shapes={7: values.tolist()})


def ramp(fraction):
    """A ramp of length T stimulates by slew / (rheobase / alpha) · T / (T + chronaxie)."""
    tesla = fraction * 17.9 / 0.31 * (400 + 642.4) * 1e-6
    return seq(["90000 0 0 0 1 0 0"], TRAP=f"1 {tesla * GAMMA} 400 200 4000 0")


RF_LIMITS = TRIO.changed(max_b1_rms_10s=2e-6, max_b1_rms_6min=1e-6, max_rf_energy_10s=4e-11, max_rf_energy_6min=1.8e-10)
BAND = TRIO.changed(forbidden_bands=[(500, 600)])
# The check, the scanner, a file of one number, its value inside and outside, and the block that fails.
CASES = {
    "block raster": ("rasters", TRIO, lambda n: seq([f"{n} 0 0 0 0 0 0"]), 110, 111, 2),
    "ramp raster": ("rasters", TRIO, lambda n: seq(["2000 0 1 0 0 0 0"], TRAP=trap(0.001, n)), 20, 15, 2),
    "gradient delay": ("rasters", TRIO, lambda n: seq(["2000 0 1 0 0 0 0"], TRAP=trap(0.01, delay=n)), 10, 11, 2),
    "RF raster": ("rasters", GE, lambda n: seq(["400 1 0 0 0 0 0"], RF=pulse(1e-6, n)), 102, 101, 2),
    "dwell": ("rasters", TRIO, lambda n: seq(["200 0 0 0 0 1 0"], ADC=adc(dwell=n)), 10100, 10050, 2),
    "ADC start": ("rasters", TRIO, lambda n: seq(["200 0 0 0 0 1 0"], ADC=adc(delay=n)), 21, 20.5, 2),
    "RF dead time": ("dead times", TRIO, lambda n: seq(["400 1 0 0 0 0 0"], RF=pulse(1e-6, n)), 100, 99, 2),
    "ringdown": ("dead times", TRIO, lambda n: seq(["400 1 0 0 0 0 0"], RF=pulse(1e-6, n)), 290, 291, 2),
    "before an ADC": ("dead times", TRIO, lambda n: seq(["200 0 0 0 0 1 0"], ADC=adc(delay=n)), 10, 9, 2),
    "after an ADC": ("dead times", TRIO, lambda n: seq(["200 0 0 0 0 1 0"], ADC=adc(delay=n)), 110, 111, 2),
    "ADC after RF": (
        "dead times",
        TRIO,
        lambda n: seq(["400 1 0 0 0 1 0"], RF=pulse(1e-6), ADC=adc(delay=n)),
        230,
        229,
        2,
    ),
    "multiple": ("ADC samples", TRIO, lambda n: seq(["200 0 0 0 0 1 0"], ADC=adc(n)), 12, 13, 2),
    "long ADC": ("ADC samples", TRIO, lambda n: seq(["90000 0 0 0 0 1 0"], ADC=adc(n)), 8192, 8196, 2),
    "pieces": (
        "ADC samples",
        TRIO,
        lambda n: seq(["90000 0 0 0 0 1 0"], ADC=adc(8196), definitions=f"MaxAdcSegmentLength {n}"),
        2732,
        2728,
        2,
    ),
    "amplitude": ("gradient", TRIO, lambda g: seq(["2000 0 0 0 1 0 0"], TRAP=trap(-g)), 0.04, 0.04001, 2),
    "turned amplitude": ("gradient", TRIO, lambda g: turned(g, 400), 0.03999, 0.04001, 2),
    "slew": ("slew", TRIO, lambda g: seq(["2000 0 1 0 0 0 0"], TRAP=trap(g, 10)), 0.0018, 0.001801, 2),
    "turned slew": ("slew", TRIO, lambda g: turned(g, 100), 0.01799, 0.01801, 2),
    "slew between blocks": ("slew", TRIO, sampled_joint, 179.9, 180.1, 3),
    "step between blocks": ("continuity", TRIO, joined, 0.00179, 0.00181, 3),
    "step in a block": (
        "continuity",
        TRIO,
        lambda g: seq(["900 0 1 0 0 0 0"], TRAP=trap(g, 0, delay=10)),
        0.00179,
        0.00181,
        2,
    ),
    "open end": (
        "continuity",
        TRIO,
        lambda g: seq(["200 0 1 0 0 0 0"], GRADIENTS=f"1 {g * GAMMA} 0 0 4 6 0"),
        0.00179,
        0.00181,
        2,
    ),
    "B1": ("peak B1", TRIO, lambda b: train(b, 400, 1), 20e-6, 20.01e-6, 2),
    "rms in 10 s": ("B1 rms, 10 s", RF_LIMITS, lambda b: train(b, 10_000, 1500), 19.99e-6, 20.01e-6, 2),
    "energy in 10 s": ("RF energy, 10 s", RF_LIMITS, lambda b: train(b, 10_000, 1500), 19.99e-6, 20.01e-6, 2),
    "rms in 6 min": ("B1 rms, 6 min", RF_LIMITS, lambda b: train(b, 40_000, 10_000), 19.99e-6, 20.01e-6, 2),
    "energy in 6 min": ("RF energy, 6 min", RF_LIMITS, lambda b: train(b, 80_000, 5000), 19.99e-6, 20.01e-6, 2),
    "chronaxie": ("nerve stimulation", GE, ramp, 0.799, 0.801, 2),
    "tone": ("acoustic bands", BAND, lambda g: tone(g, 552), 0.0099, 0.0101, 2),
    "band's edge": ("acoustic bands", BAND, lambda f: tone(0.02, f), 625, 600, 2),
    "format": ("interpreter", OPEN, lambda n: seq([], minor=n), 4, 5, 1),
    "one dwell": (
        "interpreter",
        OPEN,
        lambda n: seq(["200 0 0 0 0 1 0", "200 0 0 0 0 2 0"], minor=4, ADC=f"1 4 6250 20 0 0\n2 4 {n} 20 0 0"),
        6250,
        9375,
        3,
    ),
    "no frequency offset": (
        "interpreter",
        OPEN,
        lambda n: seq(["200 0 0 0 0 1 0", "200 0 0 0 0 2 0"], minor=4, ADC=f"1 4 6250 20 0 0\n2 4 6250 20 {n} 0"),
        0,
        1,
        3,
    ),
}


@pytest.mark.parametrize(("name", "scanner", "make", "inside", "outside", "block"), CASES.values(), ids=CASES)
def test_just_inside_and_just_outside(name, scanner, make, inside, outside, block):
    assert check(make(inside), scanner)[name].status in ("passed", "warning" * (name == "dead times"))
    timeline = make(outside)
    verdict = check(timeline, scanner)
    assert (verdict[name].status, verdict[name].block, verdict.passed) == ("failed", block, False)
    assert timeline.starts[block - 1] - 1e-9 <= verdict[name].time <= timeline.starts[block] + 1e-9


@pytest.mark.parametrize(
    ("second", "cause"),
    [
        (["0 0 0 0 0 0 1", "1000 0 2 0 0 0 0", "800 0 0 0 0 0 0"], None),
        (["0 0 0 0 0 0 2", "1000 0 3 0 0 0 0"], None),
        (["0 0 0 0 0 0 1", "1000 0 3 0 0 0 0", "400 0 0 0 0 0 0"], "differs"),
        (["0 0 0 0 0 0 1", "1004 0 1 0 0 0 0", "400 0 0 0 0 0 0"], "differs"),
        (["0 0 0 0 0 0 1", "1000 0 1 0 0 1 0", "400 0 0 0 0 0 0"], "differs"),
        (["0 0 0 0 0 0 1", "1000 0 1 0 0 0 0"], "number of blocks"),
        (["200 0 4 0 0 0 2", "200 0 5 0 0 0 3"], "on at the end"),
    ],
)
def test_ge_segments_may_vary_amplitudes_and_pure_delays_and_nothing_else(second, cause):
    blocks = ["0 0 0 0 0 0 1", "1000 0 1 0 0 0 0", "400 0 0 0 0 0 0", *second]
    libraries = {
        "TRAP": "1 1000 400 200 400 0\n2 -300 400 200 400 0\n3 1000 404 192 404 0",
        "GRADIENTS": "4 1000 0 1000 4 6 0\n5 1000 1000 0 5 6 0",
        "ADC": adc(delay=40),
        "EXTENSIONS": "1 1 1 0\n2 1 2 0\n3 1 3 0",
        "more": "extension LABELSET 1\n1 7 TRID\n2 8 TRID\n3 9 TRID",
    }
    found = check(parse_seq(text_of(blocks, **libraries)), GE)["segments"]
    assert found.status == ("failed" if cause else "passed")
    assert (cause or "") in found.note
    assert "no label TRID" in check(seq(blocks, **libraries), GE)["segments"].note


def test_what_lacks_the_sites_data_is_not_checked():
    verdict = check(design("gre", matrix=8, dummies=0), load_scanner("siemens-prisma").changed(estimates="none"))
    names = [found.name for found in verdict.checks if found.status == "not checked"]
    assert names == [
        "B1 rms, 10 s",
        "RF energy, 10 s",
        "B1 rms, 6 min",
        "RF energy, 6 min",
        "nerve stimulation",
        "acoustic bands",
    ]
    assert verdict.passed


def asc_text(scale=1.0, centre=1140):
    hardware, coil = safe_example_hw(), "asGPAParameters[0].sGCParameters"
    lines = [
        f"{coil}.aflAcousticResonance{key}[{i}] = {value}"
        for i, pair in enumerate([(centre, 220), (0, 0)])
        for key, value in zip(("Frequency", "Bandwidth"), pair, strict=True)
    ]
    for axis in "XYZ":
        own = vars(getattr(hardware, axis.lower()))
        lines += [
            f"GradPatSup.Phys.PNS.flGSWD{key}{axis}[{i}] = {own[f'{key.lower()}{i + 1}']}"
            for key in ("Tau", "A")
            for i in range(3)
        ]
        lines += [f"GradPatSup.Phys.PNS.flGSWDStimulationLimit{axis} = {own['stim_limit'] * scale} # T/m/s"]
        lines += [
            f"GradPatSup.Phys.CarNS.flGSWDStimulationLimit{axis} = 1e+3",
            f"{coil}.flGScaleFactor{axis} = {own['g_scale']}",
        ]
    return "\n".join(lines)


def test_safe_agrees_with_pypulseq_and_fails_just_above_the_limit(tmp_path):
    timeline = design("epi", matrix=24, slices=2, te=None, tr=None, frames=9, dummies=1)
    timeline.save(tmp_path / "a.seq")
    other = pp.Sequence(System(TRIO))
    other.read(str(tmp_path / "a.seq"))
    _, level, _, times = other.calculate_pns(safe_example_hw(), do_plots=False)
    for scale, status in ((1.001, "passed"), (0.999, "failed")):
        (tmp_path / "site.asc").write_text(asc_text(level.max() * scale))
        found = check(timeline, TRIO.with_asc(tmp_path / "site.asc"))["nerve stimulation"]
        assert (found.status, found.value) == (status, pytest.approx(1 / scale, rel=1e-5))
        assert np.interp(found.time, times, level) == pytest.approx(level.max(), rel=1e-5)


def test_the_chronaxie_model_adds_ramps_and_axes_as_its_integral_does():
    timeline = seq(["2000 0 1 1 0 0 0"], TRAP=f"1 {0.02 * GAMMA} 800 200 100 0")
    c, end = 642.4e-6, 1100e-6
    rise, fall = (quad(lambda t: c / (c + end - t) ** 2, *span)[0] for span in ((0, 800e-6), (1000e-6, end)))
    found = check(timeline, GE)["nerve stimulation"]
    assert found.value == pytest.approx(np.sqrt(2) * (200 * fall - 25 * rise) * 0.31 / 17.9, rel=1e-5)
    assert found.time == pytest.approx(100e-6 + end)


def test_a_late_shot_is_found_among_repeats_and_repeats_cost_nothing():
    shot = ["400 1 0 0 0 0 0", "5000 0 1 0 0 0 0"]
    libraries = {"RF": pulse(1e-6), "TRAP": f"{trap(0.01)}\n2 {0.055 * GAMMA} 400 200 400 0"}
    timeline = seq([*shot * 3000, shot[0], "5000 0 2 0 0 0 0", *shot * 3000], **libraries)
    found = check(timeline, GE)["nerve stimulation"]
    assert (found.status, found.block) == ("failed", 6003)
    assert sum(len(times) for times, _, _ in Waveform(timeline, 1e-5).sampled(0.1, 1e-5)) * 1e-5 < 1


def test_te_tr_and_flip_come_from_the_waveforms_not_the_definitions():
    text = design("multishot-epi", matrix=16, echo="both", te=0.02, te_spin=0.07, tr=0.3, flip_deg=71, frames=2).text
    verdict = check(
        parse_seq(text.split("\n[SIGNATURE]")[0].replace("\nTR 0.3", "\nTR 9").replace("\nTE 0.02", "\nTE 1"))
    )
    measured = [verdict[name].value for name in ("TE", "TR", "flip angle", "refocusing angle")]
    np.testing.assert_allclose(measured, [0.02, 0.3, 71, 180], rtol=5e-4)  # Half a raster step of TE.
    assert "70" in verdict["TE"].note


@needs_data
@pytest.mark.filterwarnings("ignore::spinloop.errors.InputWarning")
@pytest.mark.parametrize("path", public_files("seq/*/*.seq"))
def test_every_public_file_gets_a_verdict_whose_peak_a_dense_sampling_confirms(path):
    timeline = read_seq(path)
    verdict = check(timeline)
    json.loads(verdict.json(), parse_constant=lambda name: pytest.fail(name))
    if verdict["gradient"].value:
        near = verdict["gradient"].time + np.array([-2e-8, 2e-8])
        assert np.abs(timeline.gradients(near)).max() / GAMMA == pytest.approx(verdict["gradient"].value, rel=2e-3)
        anywhere = timeline.gradients(np.linspace(0, timeline.duration, 20_011))
        assert np.abs(anywhere).max() / GAMMA <= verdict["gradient"].value * 1.002


@needs_data
@pytest.mark.parametrize("path", sorted(DATA.glob("real/*.seq")), ids=lambda path: path.name)
def test_files_that_a_siemens_scanner_played_keep_its_rasters_and_adc_rules(path):
    verdict = check(path, "siemens-prisma")
    assert {verdict[name].status for name in ("rasters", "ADC samples", "gradient", "slew", "continuity")} == {"passed"}


def test_the_command_gives_a_table_or_json_and_status_1(spinloop, tmp_path):
    seq(["2000 0 0 1 0 0 0"], TRAP=trap(0.05)).save(tmp_path / "a.seq")
    assert "FAILED gradient" in spinloop("check a.seq", 1)
    record = json.loads(spinloop("check a.seq --json", 1))
    (failure,) = [item for item in record["checks"] if item["status"] == "failed" and not item["estimate"]]
    assert (failure["value"], failure["block"], failure["time"]) == (pytest.approx(0.05), 2, pytest.approx(5e-4))
    assert "an estimate" in spinloop("check a.seq --scanner siemens-prisma")


def test_design_moves_a_default_out_of_a_band_and_refuses_a_chosen_value_in_it(spinloop, tmp_path):
    (tmp_path / "safety.asc").write_text(asc_text(1.5))
    (tmp_path / "gpa.asc").write_text("$INCLUDE safety.asc\n")
    (tmp_path / "ours.toml").write_text('base = "siemens-prisma"\nasc = "gpa.asc"\n')
    assert "Changed: bandwidth is" in spinloop("design epi --set slices=2 --scanner ours.toml -o a.seq")
    assert not 1030 < 0.5 / read_seq(tmp_path / "a.seq").numbers("EchoSpacing")[0] < 1250
    assert "SAFE model" in spinloop("check a.seq --scanner siemens-prisma --asc gpa.asc")
    assert "acoustic bands" in spinloop(
        "design epi --set slices=2 --set bandwidth=2800 --scanner ours.toml -o b.seq", 1
    )
    assert not (tmp_path / "b.seq").exists()


def test_forbidden_echo_spacings_are_bands(tmp_path):
    (tmp_path / "ours.toml").write_text('base = "ge-premier"\nforbidden_echo_spacings = [[0.0004, 0.0005]]')
    assert load_scanner(tmp_path / "ours.toml").forbidden_bands == ((1000, 1250),)
    (tmp_path / "cut.asc").write_text(asc_text()[:900])
    with pytest.raises(InputError, match=r"cut\.asc: the entry .* is missing"):
        TRIO.with_asc(tmp_path / "cut.asc")


def test_a_sequence_without_gradients_stimulates_not_at_all():
    seq = pp.Sequence()
    seq.add_block(pp.make_adc(8, dwell=1e-5, delay=1e-4), pp.make_delay(1e-3))
    assert check(seq, "siemens-prisma")["nerve stimulation"].value == 0
