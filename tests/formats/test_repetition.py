"""Files as the console repeats them, against the same written out."""

import numpy as np
import pypulseq as pp
import pytest

from spinloop import InputError, reconstruct, simulate
from spinloop.formats import read_raw, write_mrd
from spinloop.formats.pulseq import as_timeline
from spinloop.phantoms import Spins, head8
from spinloop.simulator.pathway.magnetisation import setting
from tests.foreign_sequences import ALL, CENTRE, EVEN, SYSTEM, Builder, N, epi, smooth
from tests.helpers import error, random_phantom


def once(builder, value):
    builder.seq.add_block(pp.make_label("ONCE", "SET", value), pp.make_delay(1e-3))
    return builder


@pytest.mark.parametrize("repeat", [1, 2, 4])
def test_once_plays_in_the_first_or_the_last_repetition_alone(repeat, tmp_path):
    short = once(epi(1, EVEN, builder=once(once(Builder(), 1).shot(CENTRE), 0)), 2)
    short.rest(0.3)
    whole = once(Builder(), 1).shot(CENTRE)
    for _ in range(repeat):
        epi(1, EVEN, builder=once(whole, 0))
    once(whole, 2).rest(0.3)
    subject = smooth(t1=1.0)
    raw, expected = simulate(short.seq, subject, head8(), repeat=repeat), simulate(whole.seq, subject, head8())
    np.testing.assert_array_equal(raw.timeline.starts, expected.timeline.starts)
    assert error(raw.samples, expected.samples) < 1e-6
    write_mrd(raw, tmp_path / "raw.h5")
    assert error(reconstruct(tmp_path / "raw.h5").data, reconstruct(expected).data) < 1e-4
    assert read_raw(tmp_path / "raw.h5").timeline.repeat == repeat


def test_labelled_frames_keep_their_order_over_repetitions():
    builder = Builder()
    for frame in range(2):
        builder.excite(label={"REP": frame})
        builder.train(list(ALL))
        builder.rest(0.05)
    image = reconstruct(simulate(builder.seq, smooth(t1=1.0), repeat=3))
    assert image.data.shape == (N, N, 1, 6)
    assert np.all(np.diff(image.data.sum(axis=(0, 1, 2))) < 0)  # Each is more saturated than the one before.


@pytest.mark.parametrize("repeat", [0, -1, 2.5, True])
def test_a_repeat_that_is_no_count_is_refused(repeat):
    with pytest.raises(InputError, match="whole number"):
        as_timeline(epi(1).seq, repeat=repeat)


def test_a_run_that_repeats_from_its_first_pulse_starts_from_equilibrium(monkeypatch):
    seq = pp.Sequence(SYSTEM)
    for flip in (30, 50):
        seq.add_block(pp.make_block_pulse(np.radians(flip), duration=2e-4, system=SYSTEM))
        seq.add_block(pp.make_adc(4, dwell=1e-4))
        seq.add_block(pp.make_delay(0.1))
    subject = random_phantom((8, 7, 3), t1=0.5, t2=0.2)
    tiled = simulate(seq, subject, repeat=300).samples
    monkeypatch.setattr(setting, "pilot_of", lambda *_: None)
    assert error(tiled[:, :16], simulate(seq, subject, repeat=300).samples[:, :16]) < 2e-3  # Twice the tolerance.


def test_a_calibration_is_played_on_the_same_spins_with_noise_of_its_own():
    seq, spins = epi(1).seq, Spins([[0.01, -0.02, 0]], t1=1.0, t2=0.1)
    quiet, noisy = (simulate(seq, spins, head8(), noise=level, calibration=seq) for level in (0, 1))
    np.testing.assert_array_equal(quiet.calibration[0].samples, quiet.samples)
    one, other = (own.samples - quiet.samples for own in (noisy, noisy.calibration[0]))
    assert abs(np.vdot(one, other)) < 0.1 * np.linalg.norm(one) ** 2
