import contextlib

import numpy as np
import pypulseq as pp
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import loadmat

from spinloop import InputError, InputWarning
from spinloop.formats import read_seq
from spinloop.formats.pulseq import as_timeline, parse_seq
from spinloop.kspace.trajectory import Trajectory
from tests import sequences_for_tests as seqs
from tests.helpers import DATA, needs_data, public_files

pytestmark = pytest.mark.filterwarnings("ignore:.*signature does not match")
KOMA_GAMMA = 42.5774688e6

TEXT = """[VERSION]
major 1
minor 5
revision 1

[DEFINITIONS]
AdcRasterTime 1e-07
BlockDurationRaster 1e-05
GradientRasterTime 1e-05
RadiofrequencyRasterTime 1e-06

[BLOCKS]
1 20 1 0 0 0 0 1
2 100 0 0 0 0 0 2
3 40 0 1 2 0 1 3

[RF]
1 2500 1 0 2 50 100 -3.4 0.1 10 0.5 e

[GRADIENTS]
2 1000 0 0 3 -1 10

[TRAP]
1 50000 100 200 100 0

[ADC]
1 3 10000 100 1 0 20 0.25 3

[EXTENSIONS]
1 1 1 0
2 2 1 0
3 3 1 4
4 4 1 5
5 5 1 6
6 6 1 0

extension RF_SHIMS 1
1 1 0.5 1.0

extension DELAYS 2
1 0 -500 2 TE

extension ROTATIONS 3
1 0.70710678 0 0 0.70710678

extension LABELINC 4
1 2 LIN

extension LABELSET 5
1 7 LIN

extension TRIGGERS 6
1 1 3 20 100

[SHAPES]

shape_id 1
num_samples 2
1
1

shape_id 2
num_samples 2
0
100

shape_id 3
num_samples 3
0.5
1
0.25
"""


@needs_data
def test_all_public_files_are_there():
    assert len(public_files("seq/*/*.seq")) == 54


@needs_data
@pytest.mark.parametrize("path", public_files("seq/*/*.seq"))
def test_public_file_loads_with_the_duration_it_states(path):
    timeline = read_seq(path)
    stated = timeline.numbers("TotalDuration")
    assert np.isfinite(timeline.moment(timeline.starts)).all()
    assert timeline.duration > 0
    if stated is not None:
        assert timeline.duration == pytest.approx(stated[0], rel=1e-5)  # Written with six digits.


@needs_data
@pytest.mark.parametrize("path", public_files("reference/koma-waveforms/*/*.seq"))
def test_waveforms_agree_with_koma(path):
    timeline = read_seq(path)
    blocks = np.atleast_1d(loadmat(path.with_suffix(".mat"), simplify_cells=True)["sequence"])
    assert len(blocks) == len(timeline.rf)
    for number, block in enumerate(blocks):
        start = timeline.starts[number]
        for axis, name in enumerate(("gx", "gy", "gz")):
            times, values = block[name]["t"] - start, block[name]["A"] * KOMA_GAMMA
            if not np.any(values):
                continue
            event = timeline.gradient_events[timeline.gradient[number, axis]]
            # Old files do not store the end values of a shape. KomaMRI extrapolates them; we join neighbours.
            inner = slice(1, -1) if timeline.version < (1, 5) else slice(None)
            ours = np.interp(times[inner], event.times, event.values)
            np.testing.assert_allclose(ours, values[inner], atol=1e-5 * np.abs(values).max())
        if len(block["adc"]["t"]):
            np.testing.assert_allclose(
                start + timeline.adc_events[timeline.adc[number]].times, block["adc"]["t"], atol=1e-12
            )
        if len(block["rf"]["t"]):
            event = timeline.rf_events[timeline.rf[number]]
            times, values = block["rf"]["t"][1:-1] - start - event.delay, block["rf"]["A"][1:-1] * KOMA_GAMMA
            middles = (event.shape.edges[1:] + event.shape.edges[:-1]) / 2
            ours = event.amplitude * event.shape.values * np.exp(1j * event.phase)
            np.testing.assert_allclose(ours, np.interp(middles, times, values), atol=1e-5 * np.abs(values).max())


@needs_data
@pytest.mark.parametrize("path", public_files("reference/seqeyes-kspace/*/*.seq"))
def test_k_agrees_with_seqeyes(path):
    # 0.01/m is 1/400 of a k-space step.
    np.testing.assert_allclose(Trajectory(read_seq(path)).k(), np.loadtxt(path.parent / "ktraj_adc.txt"), atol=0.01)


@needs_data
@pytest.mark.parametrize("version", [120, 130, 131, 140, 142])
def test_one_design_has_the_same_k_in_every_version(version):
    old, new = (Trajectory(read_seq(DATA / f"seq/pypulseq/simple_mprage{v}.seq")).k() for v in (version, 150))
    np.testing.assert_allclose(old[:, :2], new[:, :2], atol=0.01)


def test_k_of_an_echo_train_agrees_with_pypulseq():
    sequence = seqs.tse()
    # The file rounds amplitudes to six digits.
    np.testing.assert_allclose(Trajectory(as_timeline(sequence)).k(), sequence.calculate_kspace()[0].T, atol=0.01)


def test_every_feature_of_format_1_5():
    timeline = parse_seq(TEXT)
    pulse, adc = timeline.rf_events[0], timeline.adc_events[0]
    assert pulse.flip_deg == pytest.approx(90)
    assert pulse.offsets(3) == pytest.approx((10 - 3.4 * 127.7324, 0.5 + 12.77324), rel=1e-6)
    ramp = 2 * np.pi * (20 + 127.7324) * np.array([5e-6, 15e-6, 25e-6])
    np.testing.assert_allclose(adc.receiver_phase(3), 0.25 + ramp + [0.5, 1, 0.25], rtol=1e-6)
    # A quarter turn about z takes x to y. The oversampled shape has steps of 5 µs.
    np.testing.assert_allclose(timeline.moment(timeline.duration), [-1750 * 5e-6, 15, 0], atol=1e-6)
    assert timeline.labels["LIN"].tolist() == [9]
    assert (timeline.triggers[0].block, timeline.triggers[0].channel) == (2, 3)
    np.testing.assert_allclose(timeline.shims[timeline.shim[0]], [0.5 * np.exp(1j)])
    assert timeline.soft_delays == pytest.approx({"TE": 0.003})


def test_soft_delays_can_be_set_within_their_limits():
    assert parse_seq(TEXT, soft_delays={"TE": 0.011}).duration == pytest.approx(0.0056)
    with pytest.raises(InputError, match=r"minimum is 0\.001 s"):
        parse_seq(TEXT, soft_delays={"TE": 0.0005})
    with pytest.raises(InputError, match="choices are: TE"):
        parse_seq(TEXT, soft_delays={"TI": 1})


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("minor 5", "minor 9", "line 1: format 1.9.1"),
        ("3 40 0 1 2", "3 40 0 8 2", "line 15: gradient 8 is not in"),
        ("3 40 0 1 2", "3 30 0 1 2", "line 15: the block lasts 300 µs"),
        ("2 100 0 0 0 0 0 2", "2 100 0 0", "line 14: .*4 values"),
        ("1 50000", "1 nan", "line 24: 'nan'"),
        ("1 2500 1 0", "1 2500 9 0", "line 18: shape 9 is not in"),
        ("num_samples 3", "num_samples 3000000000", "line 68: shape 3 claims"),
        ("num_samples 3", "num_samples 5", "line 68: shape 3 does not unpack"),
        ("6 6 1 0", "6 6 1 3", "line 35: .*loop"),
        ("AdcRasterTime 1e-07", "RequiredExtensions WARP", "line 7: the required extension WARP"),
        ("AdcRasterTime 1e-07", "", "line 6: .*lacks AdcRasterTime"),
        (TEXT, "Dear reader,", "line 1: the file has no Pulseq sections"),
    ],
)
def test_a_broken_file_names_the_line_and_the_cause(old, new, message):
    with pytest.raises(InputError, match=message):
        parse_seq(TEXT.replace(old, new))


def test_a_wrong_signature_is_a_warning():
    with pytest.warns(InputWarning, match="signature"):
        parse_seq(TEXT + "\n[SIGNATURE]\nType md5\nHash 00\n")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "latin-1"])
def test_a_file_saved_on_windows_reads_the_same(tmp_path, encoding):
    (tmp_path / "é.seq").write_bytes(
        ("# µs\n" + TEXT).replace(" ", "\t").replace("\n", " \r\n").rstrip().encode(encoding)
    )
    np.testing.assert_array_equal(read_seq(tmp_path / "é.seq").moment(1.0), parse_seq(TEXT).moment(1.0))


@pytest.mark.filterwarnings("ignore::spinloop.errors.InputWarning")
@given(st.integers(0, len(TEXT)), st.integers(0, 30), st.sampled_from(["", "-1", "0", "1e99", "x", "\n", " 3 "]))
def test_a_damaged_file_is_refused_or_gives_finite_numbers(place, length, insert):
    for text in (TEXT[:place], TEXT[:place] + insert + TEXT[place + length :]):
        with contextlib.suppress(InputError):
            timeline = parse_seq(text)
            assert np.isfinite(timeline.moment(timeline.starts)).all()


@given(st.lists(st.tuples(st.integers(-5, 5), st.integers(1, 9)), min_size=2, max_size=8))
def test_packed_shapes_unpack_to_what_was_written(runs):
    steps = np.repeat(*np.array(runs).T)
    waveform = 100.0 * np.concatenate([[0], np.cumsum(steps), [1]])
    gradient = pp.make_arbitrary_grad("y", waveform, first=0, last=0, system=seqs.SYSTEM)
    event = as_timeline(seqs.sequence(gradient)).gradient_events[0]
    np.testing.assert_allclose(event.values[1:-1], waveform, atol=1e-5 * np.abs(waveform).max())
