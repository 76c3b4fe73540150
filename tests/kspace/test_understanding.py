"""What is read from the waveforms of files without labels, each checked by the image or against how it was built."""

import warnings

import numpy as np
import pypulseq as pp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spinloop import InputError, InputWarning, reconstruct, simulate
from spinloop.formats.pulseq import as_timeline
from spinloop.kspace.pulses import pulse_roles
from spinloop.phantoms import Spins, head8
from spinloop.recon import KSpace
from tests.foreign_sequences import (
    ALL,
    CENTRE,
    EVEN,
    FOV,
    SYSTEM,
    THICKNESS,
    Builder,
    N,
    epi,
    flash,
    lobe,
    mistake,
    smooth,
    spirals,
)
from tests.helpers import error

pytestmark = pytest.mark.filterwarnings("error::spinloop.errors.InputWarning")
RIGHT = 0.03  # A folded, shifted or mirrored image of this object errs by 0.2 or more.


def sorted_(builder, **options):
    return KSpace(as_timeline(builder.seq), **options)


def image_of(builder, subject=None, **options):
    return reconstruct(simulate(builder.seq, subject or smooth(), head8(), tolerance=5e-3), **options)


def brightest(builder, point):
    image = reconstruct(simulate(builder.seq, Spins([point], t1=0.002, t2=0.2)))
    data = image.data.reshape(*image.data.shape[:3], -1)[..., 0]
    return image.positions()[np.unravel_index(data.argmax(), data.shape)]


@settings(max_examples=12, deadline=None)
@given(st.integers(1, 5), st.floats(0.009, 0.03), st.floats(-0.03, 0.03))
def test_bands_are_where_the_waveform_puts_them(count, pitch, lowest):
    places = lowest + pitch * np.arange(count)
    kspace = sorted_(Builder().shot(ALL, places))
    np.testing.assert_allclose(kspace.geometry.positions, places, atol=0.05 * THICKNESS)
    assert (kspace.multiband, kspace.geometry.fov[2]) == (count, pytest.approx(THICKNESS, rel=0.03))


def test_a_verse_pulse_is_placed_by_its_profile():
    t = (np.arange(2000) + 0.5) / 2000 - 0.5
    gradient = 4e5 * (1 - 0.5 * np.cos(2 * np.pi * t))
    k = np.cumsum(gradient) * 1e-6 - gradient.sum() * 0.5e-6
    shape = np.sinc(k * 0.005) * np.cos(np.pi * k / np.ptp(k)) ** 2 * gradient * np.exp(2j * np.pi * k * 0.0173)
    builder, samples = (
        Builder(),
        np.concatenate([np.linspace(0, gradient[0], 10), gradient[5::10], np.linspace(gradient[0], 0, 10)]),
    )
    gz = pp.make_arbitrary_grad("z", samples, first=0, last=0, system=SYSTEM)
    builder.seq.add_block(
        pp.make_arbitrary_rf(shape, 0.01, delay=1e-4, center=1e-3, system=SYSTEM, use="excitation"), gz
    )
    builder.move([0, 0, -samples.sum() * 1e-5 / 2])
    builder.train(list(ALL))
    g = sorted_(builder).geometry
    assert (g.positions[0], g.fov[2]) == (pytest.approx(0.0173, abs=1e-4), pytest.approx(0.005, rel=0.05))


@pytest.mark.parametrize("method", ["auto", "sms-sense", "split-slice-grappa"])
@pytest.mark.parametrize(("way", "blips", "step"), [(1, True, 1), (-1, False, 1), (-1, False, 2)])
def test_multiband_is_unfolded_with_any_reference_and_line_order(method, way, blips, step):
    builder, lines, places = Builder(), np.array(ALL)[::way], (-0.012, 0.012)
    for place in places:
        builder.shot(lines, (place,), kz=blips * (lines % 3 - 1) / 0.072)
    read = lines[::step]
    image = image_of(
        epi(2, read, [places], builder, kz=(read // step % 3 - 1) / 0.072), smooth(19), method=method, damping=1e-4
    )
    np.testing.assert_allclose(image.positions()[0, 0, :, 2], places, atol=1e-4)
    assert image.data.shape == (N, N, 2, 2)
    assert mistake(image) < RIGHT * step  # Eight coils are few for a factor of four.


REFERENCES = {
    "epi": lambda: Builder().shot(CENTRE),
    "segments": lambda: Builder().shot(EVEN).shot(np.array(EVEN) + 1),
    "flash": lambda: flash(Builder()),
}


@pytest.mark.parametrize("kind", REFERENCES)
@pytest.mark.parametrize("repeat", [1, 3])
def test_reference_lines_in_front_of_the_frames(kind, repeat):
    raw = simulate(epi(3, EVEN, builder=REFERENCES[kind]()).seq, smooth(), head8(), tolerance=5e-3, repeat=repeat)
    image = reconstruct(raw)
    assert image.data.shape == (N, N, 1, 3 * repeat)
    assert (image.frame_time is None) == (repeat > 1)
    assert mistake(image) < RIGHT


def test_shots_that_only_look_like_a_reference_stay_in_the_image():
    segments = Builder()
    for first in range(5):  # The last has a line less.
        segments.shot(ALL[first::5])
    averaged = flash(flash(Builder(), ALL), range(-2, 2))
    for builder in (segments, averaged):
        kspace = sorted_(builder)
        assert (kspace.volumes, kspace.reference.sum(), kspace.navigator.sum()) == (1, 0, 0)


def test_readouts_that_fit_no_frame_are_named():
    builder = epi(2, builder=flash(epi(2), range(-2, 2)))
    with pytest.warns(InputWarning, match="label them REF or NAV"):
        sorted_(builder).warn()


def fid(builder):
    builder.seq.add_block(pp.make_adc(16, dwell=1e-5))


def across(builder):
    gy = pp.make_trapezoid("y", flat_area=N / FOV, flat_time=N * 1e-5, system=SYSTEM)
    builder.move([0, -gy.area / 2, 0])
    builder.seq.add_block(gy, pp.make_adc(N, dwell=1e-5, delay=gy.rise_time))
    builder.move([0, -gy.area / 2, 0])


NAVIGATORS = {"fid": fid, "across": across, "one": lambda b: b.train([0]), "three": lambda b: b.train([0, 0, 0])}


@pytest.mark.parametrize("kind", NAVIGATORS)
@pytest.mark.parametrize(("after", "shots"), [(False, 1), (True, 1), (False, N)])
def test_navigators_of_any_kind_stay_out_of_the_image(kind, after, shots):
    builder = Builder()
    for _, first in np.ndindex(2, shots):
        builder.excite()
        for navigating in (not after, after):
            NAVIGATORS[kind](builder) if navigating else builder.train(list(ALL[first::shots]))
        builder.rest(0.2)
    kspace = sorted_(builder)
    assert (kspace.geometry.shape, kspace.volumes, len(kspace.contrasts)) == ((N, N, 1), 2, 1)
    assert kspace.imaging.sum() == 2 * N
    assert mistake(image_of(builder)) < RIGHT


@pytest.mark.parametrize("missing", [0, 2, 3])
def test_a_volume_without_rf_is_no_frame(missing):
    builder = Builder()
    for frame, place in np.ndindex(4, 2):
        builder.excite((0.008 * place,), rf=frame != missing)
        builder.train(list(ALL))
        builder.rest()
    kspace = sorted_(builder)
    assert (kspace.geometry.shape, kspace.volumes, kspace.noise.sum()) == ((N, N, 2), 3, 2 * N)


def test_echoes_are_series_of_their_own():
    builder = Builder()
    for _ in range(3):
        builder.excite()
        for echo in range(2):
            builder.train(list(ALL)[:: (-1) ** echo])
        builder.rest()
    raw = simulate(builder.seq, smooth(), head8())
    kspace, both, second = KSpace(raw), reconstruct(raw), reconstruct(raw, echo=1)
    assert [own.name for own in kspace.contrasts] == ["echo-0", "echo-1"]
    assert (both.data.shape, both.frame_time) == ((N, N, 1, 6), None)
    assert second.frame_time == pytest.approx(raw.timeline.duration / 3)
    np.testing.assert_allclose(second.data, both.data[..., 1::2], atol=1e-6)
    np.testing.assert_array_equal(reconstruct(raw, contrast="echo-1").data, second.data)
    late = kspace.contrasts[1].te - kspace.contrasts[0].te
    assert second.data.sum() / both.data[..., ::2].sum() == pytest.approx(np.exp(-late / 0.08), rel=0.01)
    with pytest.raises(InputError, match="no echo 2"):
        reconstruct(raw, echo=2)


def test_inversion_and_the_way_of_the_blips_make_contrasts():
    nulled, reversed_ = Builder(), Builder()
    for _ in range(3):
        nulled.seq.add_block(pp.make_block_pulse(np.pi, duration=1e-3, system=SYSTEM, use="inversion"))
        nulled.rest(0.7)
        epi(2, builder=nulled)
        reversed_.shot(ALL).shot(ALL[::-1])
    for builder in (nulled, reversed_):
        assert sorted_(builder).volume_contrast.tolist() == [0, 1] * 3


@pytest.mark.parametrize(("arms", "frames"), [(1, 4), (2, 3), (4, 2)])
def test_frames_whose_trajectory_turns(arms, frames):
    image = image_of(spirals(frames, range(arms), arms, turn=2.39996))
    assert image.data.shape == (N, N, 1, frames)
    assert mistake(image) < RIGHT


def test_shots_per_frame_settles_a_trajectory_that_turns_on():
    builder = spirals(12, [0], 2, turn=2.39996)
    with pytest.warns(InputWarning, match="shots_per_frame"):
        sorted_(builder).warn()
    assert sorted_(builder, shots_per_frame=6).volumes == 2
    with pytest.raises(InputError, match="no multiple"):
        sorted_(builder, shots_per_frame=5).warn()


@settings(max_examples=10, deadline=None)
@given(st.floats(-0.08, 0.08), st.floats(-0.08, 0.08), st.booleans())
def test_the_receiver_moves_the_field_of_view(x, y, one_shot):
    builder = Builder(shift=(x, y))
    builder = epi(1, builder=builder) if one_shot else flash(builder, ALL)
    np.testing.assert_allclose(sorted_(builder).geometry.offset, [x, y, 0], atol=2e-5)
    point = np.array([x + 9 * FOV / N, y - 10 * FOV / N, 0])
    np.testing.assert_allclose(brightest(builder, point), point, atol=1e-4)


def test_a_slab_lies_where_its_pulse_is():
    builder = Builder((FOV, FOV, 0.048))
    for partition in range(-3, 3):
        builder.excite((0.037,), 0.04)
        builder.train(list(ALL), partition / 0.048)
        builder.rest(0.05)
    point = np.array([3 * FOV / N, 0, 0.045])
    np.testing.assert_allclose(brightest(builder, point), point, atol=1e-4)


def test_rf_spoiling_that_the_receiver_does_not_follow_is_undone():
    builder = Builder()
    for number, line in enumerate(ALL):
        builder.excite(phase=np.radians(117) * number * (number + 1) / 2 % (2 * np.pi))
        builder.train([line])
        builder.rest()
    assert mistake(image_of(builder)) < RIGHT


def test_the_field_of_view_where_the_file_misstates_it():
    for fov in ((FOV, FOV, THICKNESS), (THICKNESS, FOV, FOV)):  # As read, phase and slice; as x, y and z.
        kspace = sorted_(epi(1, builder=Builder(fov, axes="zyx")))
        kspace.warn()
        np.testing.assert_allclose(kspace.geometry.fov, [FOV, FOV, THICKNESS], rtol=1e-4)
    for wrong in (0.256, 0.17):
        with pytest.warns(InputWarning, match="the trajectory encodes 200 mm"):
            assert mistake(image_of(epi(1, builder=Builder((wrong, wrong, THICKNESS))))) < RIGHT


def test_acceleration_without_a_stated_field_of_view():
    assert mistake(image_of(epi(1, EVEN, builder=flash(Builder(None))))) < RIGHT
    raw = simulate(epi(1, EVEN, builder=Builder(None)).seq, smooth(), head8(), calibration=flash(Builder()).seq)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        reconstruct(raw)
    assert sum("'fov'" in str(own.message) for own in said) == 2  # By the trajectory, and by the image's edges.
    assert mistake(reconstruct(raw, fov=FOV)) < RIGHT


def test_lines_from_minus_half_plus_one_keep_their_last():
    point = Spins([[3 * FOV / N, -5 * FOV / N, 0]], t1=0.002, t2=100)
    data = reconstruct(simulate(epi(1, np.array(ALL) + 1).seq, point)).data
    assert np.sqrt(np.sum(data**2) - data.max() ** 2) < 5e-3 * data.max()


@pytest.mark.parametrize("flip", [60, 95])
def test_weak_refocusing_pulses_are_found_without_use(flip):
    def tse(stated):
        seq, gx = pp.Sequence(SYSTEM), pp.make_trapezoid("x", flat_area=N / FOV, flat_time=N * 4e-5, system=SYSTEM)
        adc, crusher = pp.make_adc(N, dwell=4e-5, delay=gx.rise_time), lobe("z", 1500, 1e-3)
        half = 1e-3 + pp.calc_duration(gx) / 2
        for first in range(N // 4):
            seq.add_block(pp.make_block_pulse(np.pi / 2, duration=2e-4, **{"use": "excitation"} if stated else {}))
            seq.add_block(lobe("x", gx.area / 2), pp.make_delay(round(half - 1e-3 - 1e-4, 5)))
            seq.add_block(crusher)
            for line in ALL[first :: N // 4]:
                seq.add_block(
                    pp.make_block_pulse(
                        np.radians(flip),
                        duration=2e-4,
                        phase_offset=np.pi / 2,
                        **{"use": "refocusing"} if stated else {},
                    )
                )
                seq.add_block(crusher, lobe("y", line / FOV))
                seq.add_block(gx, adc)
                seq.add_block(crusher, lobe("y", -line / FOV))
            seq.add_block(pp.make_delay(1))
        seq.set_definition("FOV", [FOV, FOV, 0.01])
        return as_timeline(seq)

    assert "".join(pulse_roles(tse(False))) == "errrr" * (N // 4)
    images = [reconstruct(simulate(tse(stated), smooth(1, 0.002), tolerance=1e-2)).data for stated in (False, True)]
    assert error(*images) < 1e-5


PAIR, LINES = (-0.012, 0.012), np.array(ALL)


def single_band(lines, builder=None):
    return epi(1, lines, PAIR, builder)


def echo_trains(builder, lines, frames=3, places=(0.0,), kz=None):
    for _ in range(frames):
        builder.excite(places)
        for _ in range(2):
            builder.train(list(lines), kz)
        builder.rest()
    return builder


def multiband_spirals():
    builder = flash(Builder(), places=PAIR)
    for _, arm in np.ndindex(2, 4):
        builder.excite(PAIR)
        builder.arm(np.pi * arm / 2, N / 8, arm % 2 / 0.048)
        builder.rest()
    return builder


def radial(frames, spokes=40):
    builder, gx = Builder(), pp.make_trapezoid("x", flat_area=N / FOV, flat_time=N * 2e-5, system=SYSTEM)
    for frame, spoke in np.ndindex(frames, spokes):
        angle = np.pi * spoke / spokes + 2.39996 * frame
        builder.excite()
        builder.seq.add_block(*pp.rotate(lobe("x", -gx.area / 2), angle=angle, axis="z", system=SYSTEM))
        builder.seq.add_block(
            *pp.rotate(gx, angle=angle, axis="z", system=SYSTEM), pp.make_adc(2 * N, dwell=1e-5, delay=gx.rise_time)
        )
        builder.rest(0.3)
    return builder


COMBINED = {
    "multiband after central lines": (lambda: epi(2, ALL, [PAIR], single_band(CENTRE), kz=LINES % 2 / 0.048), (2, 2)),
    "multiband after FLASH": (lambda: epi(2, ALL, [PAIR], flash(Builder(), places=PAIR), kz=LINES % 2 / 0.048), (2, 2)),
    "multiband with partial Fourier": (
        lambda: epi(2, ALL[5:], [PAIR], single_band(ALL[5:]), kz=LINES[5:] % 3 / 0.072),
        (2, 2),
    ),
    "multiband with two echoes": (lambda: echo_trains(single_band(ALL), ALL, 2, PAIR, LINES % 2 / 0.048), (2, 4)),
    "multiband off centre": (
        lambda: epi(2, ALL, [PAIR], single_band(ALL, Builder(shift=(0.01, -0.015))), kz=LINES % 2 / 0.048),
        (2, 2),
    ),
    "multiband spirals": (multiband_spirals, (2, 2)),
    "two accelerated echoes": (lambda: echo_trains(Builder().shot(CENTRE), EVEN), (1, 6)),
    "threefold, odd lines": (lambda: epi(3, ALL[1::3], builder=Builder().shot(CENTRE)), (1, 3)),
    "accelerated with partial Fourier": (lambda: epi(3, EVEN[3:], builder=Builder().shot(CENTRE)), (1, 3)),
    "reference after the frames": (lambda: flash(epi(3, EVEN), ALL), (1, 3)),
    "reference finer than the frames": (lambda: epi(1, EVEN, builder=flash(Builder(), range(-16, 16))), (1, 1)),
    "two shots a frame": (
        lambda: epi(1, EVEN, builder=epi(1, LINES[1::2], builder=epi(1, EVEN, builder=epi(1, LINES[1::2])))),
        (1, 2),
    ),
    "spirals after FLASH": (lambda: spirals(3, [0, 2], 4, builder=flash(Builder())), (1, 3)),
    "spirals after all their arms": (lambda: spirals(3, [0, 2], 4, builder=spirals(1, range(4), 4)), (1, 3)),
    "undersampled spirals that turn": (lambda: spirals(6, [0, 2], 4, turn=2.39996), (1, 6)),
    "radial frames that turn": (lambda: radial(3), (1, 3)),
}


@pytest.mark.parametrize("kind", COMBINED)
def test_features_in_combination(kind):
    make, (slices, volumes) = COMBINED[kind]
    image = image_of(make(), smooth(19 if slices > 1 else 5))
    assert image.data.reshape(N, N, slices, -1).shape[3] == volumes
    assert mistake(image) < 0.05


def test_central_lines_read_before_an_accelerated_scan_stay_with_their_echo():
    builder = Builder()
    for line in (*range(-6, 6), *EVEN):
        builder.excite()
        for _ in range(2):
            builder.train([line], dwell=1e-4)
        builder.rest(0.3)
    raw = simulate(builder.seq, smooth(t2=0.02, off_resonance=110.0), head8(), tolerance=5e-3)
    image = reconstruct(raw)
    assert [own.echo for own in KSpace(raw).contrasts] == [0, 1]
    assert max(mistake(image, echo) for echo in (0, 1)) < 0.1  # The field shifts it by a quarter of a voxel.
