"""The pathway engine on a head that moves, fluctuates, or has a field gradient inside its voxels."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.special import spherical_jn

from spinloop import InputError, design, simulate
from spinloop.formats.pulseq import as_timeline
from spinloop.kspace.record import KSpace
from spinloop.phantoms import Change, Motion, Phantom, Physiology, head8
from spinloop.simulator import Imperfections
from spinloop.simulator.matter import Exponent, Matter
from spinloop.simulator.pathway import engine, moving
from spinloop.simulator.pathway.encoding import series
from spinloop.simulator.pathway.graph import epoch
from spinloop.simulator.pathway.magnetisation import classes, responses
from spinloop.simulator.pathway.magnetisation.bessel import bessel_sums
from spinloop.simulator.scan import graphs_of
from spinloop.simulator.schedule import Schedule
from spinloop.simulator.truth import truth
from tests import sequences_for_tests as seqs
from tests.helpers import error, random_phantom
from tests.sequences_for_tests import adc, hard, sequence, trap, wait

TOLERANCE = 1e-3
SIZE = (0.002, 0.002, 0.0025)


def bloch(seq, phantom, spins, **options):
    return simulate(seq, phantom, head8(), "bloch", spins_per_voxel=spins, **options).samples


def two_slices(shots=8):
    """Interleaved slices of 4 mm with weak spoilers, whose echoes few spins resolve."""
    rf, gz, rephaser = seqs.sinc(70)
    blocks = []
    for shot in range(shots):
        own = type(rf)(
            **vars(rf) | {"freq_offset": gz.amplitude * 0.002 * (-1) ** shot, "phase_offset": 2.04 * shot**2}
        )
        blocks += [(own, gz), rephaser, *seqs.epi_train(3), trap("z", 500), wait(0.03)]
    return as_timeline(sequence(*blocks))


def jerks(seq, degrees, mean=(2, -1, 3)):
    """A new pose for each shot: about all axes, and through the slice by a third of its thickness."""
    rng, times = np.random.default_rng(5), seq.pulse_centres - seq.pulse_centres[0] - 1e-4
    return Motion(times, rng.normal(size=(len(times), 3)) * 1.3e-3, rng.normal(size=(len(times), 3)) * degrees + mean)


@pytest.fixture
def voxel_by_voxel(monkeypatch):
    """Fails the test unless that route is taken. Its stretches are a shot or two long."""
    made = []
    monkeypatch.setattr(moving, "_STRETCH_BYTES", 5e3)
    monkeypatch.setattr(engine, "Moving", lambda *arguments: made.append(moving.Moving(*arguments)) or made[-1])
    yield
    assert made


@pytest.mark.parametrize(
    ("degrees", "mean", "gradient"),
    [(0.3, (2, -1, 3), 0), (3, (0, 0, 0), 0), (1, (14, -9, 20), 0), (1, (2, 1, 0), 3e3)],
)
def test_a_new_pose_for_every_shot_agrees_with_bloch(voxel_by_voxel, degrees, mean, gradient):
    seq, slope = two_slices(), np.random.default_rng(1).normal(size=(2, 2, 6, 3)) * gradient
    still = replace(random_phantom((2, 2, 6), SIZE, t2=0.15), field_gradient=slope, centre=(0.02, -0.03, 0))
    subject = still.with_effects(jerks(seq, degrees, mean), Physiology(respiratory_shift=3))
    right = bloch(seq, subject, (6, 6, 40, 1))
    assert error(simulate(seq, subject, head8()).samples, right) < TOLERANCE
    assert error(simulate(seq, still, head8()).samples, right) > 0.1


@pytest.mark.parametrize(("name", "spins"), [("spoiled_gre", (24, 6, 50, 1)), ("bssfp", (6, 6, 6, 1))])
def test_motion_in_a_steady_state_of_many_pathways_agrees_with_bloch(voxel_by_voxel, name, spins):
    seq = as_timeline(getattr(seqs, name)())
    subject = replace(random_phantom((2, 1, 3)), centre=(0.01, 0.02, 0)).with_effects(jerks(seq, 0.5))
    assert error(simulate(seq, subject, head8()).samples, bloch(seq, subject, spins)) < TOLERANCE


@pytest.mark.parametrize("options", [{"t2_prime": 0.02}, {"diffusion": 3e-9, "t2": 0.5}])
def test_voxel_by_voxel_agrees_with_a_plan_for_each_pose(monkeypatch, voxel_by_voxel, options):
    """With what needs too many spins: T2′ in a fat saturation, diffusion, and two readouts after each pulse."""
    seq = design("epi", matrix=10, fov=0.06, slices=2, frames=3, tr=0.2, thickness=0.005, dummies=0)
    subject = random_phantom((4, 3, 6), SIZE, **options).with_effects(jerks(seq, 0.5))
    flaws = Imperfections(gradient_delay=(2e-6, 0, 3e-6), odd_even_phase=0.2)
    followed = simulate(seq, subject, head8(), imperfections=flaws).samples
    monkeypatch.setattr(engine, "keeps_moving", lambda _: False)
    assert error(followed, simulate(seq, subject, head8(), tolerance=3e-4, imperfections=flaws).samples) < TOLERANCE


@pytest.mark.parametrize("name", ["fat_saturated_epi", "multiband", "tse"])
def test_tabulated_pulses_agree_with_solved_ones(monkeypatch, name):
    seq, phantom, found = getattr(seqs, name)(), random_phantom((3, 4, 5)), []
    monkeypatch.setattr(responses, "_SPINS_PER_SLAB", 0)
    solved = simulate(seq, phantom).samples
    tabulated = responses.tabulated
    monkeypatch.setattr(responses, "_SPINS_PER_SLAB", 1e9)
    monkeypatch.setattr(responses, "tabulated", lambda *arguments: found.append(tabulated(*arguments)) or found[-1])
    assert error(simulate(seq, phantom).samples, solved) < TOLERANCE / 4  # The two plans differ by their pruning.
    assert any(found)


@settings(max_examples=15, deadline=None, derandomize=True)
@example((2e-311, 2e-311, 0.0), 0.0)
@example((2e-15, 1e-10, 0.0), 0.0)
@given(st.tuples(*[st.floats(-3e4, 3e4)] * 3), st.floats(-400, 400))
def test_a_field_gradient_moves_the_voxels_sinc(gradient, moment):
    size, seq = (
        np.array([0.004, 0.003, 0.005]),
        as_timeline(sequence(hard(1, duration=2e-5), trap("y", moment or 1), adc(20, 1e-3))),
    )
    flat = simulate(seq, Phantom.from_maps(size, 1, 1, 1), tolerance=1e-5).samples[0]
    graded = simulate(seq, Phantom.from_maps(size, 1, 1, 1, field_gradient=gradient)).samples[0]
    k, t = np.array([0, moment or 1, 0]), seq.sample_times(slice(0, 1)) - seq.pulse_centres[0]
    expected = flat / np.prod(np.sinc(k * size)) * np.prod(np.sinc((k + np.outer(t, gradient)) * size), axis=1)
    assert np.abs(graded - expected).max() < TOLERANCE * np.abs(flat[0] / np.prod(np.sinc(k * size)))


@pytest.mark.parametrize("name", ["fat_saturated_epi", "tse", "spoiled_gre"])
def test_a_field_gradient_agrees_with_bloch(name):
    seq, slope = as_timeline(getattr(seqs, name)()), np.random.default_rng(2).normal(size=(2, 2, 3, 3)) * 3e3
    phantom = replace(random_phantom((2, 2, 3)), field_gradient=slope)
    right = bloch(seq, phantom, (26, 8, 50, 1))
    assert error(simulate(seq, phantom, head8()).samples, right) < TOLERANCE
    assert error(simulate(seq, replace(phantom, field_gradient=None), head8()).samples, right) > 2 * TOLERANCE


def test_signal_loss_does_not_depend_on_the_grid():
    """A linear field that dephases a coarse voxel by most of a cycle, on that grid and on ever finer flat voxels."""
    seq, slope = design("epi", matrix=12, fov=0.072, slices=1, frames=2, thickness=0.006, dummies=0), [2e3, -3e3, 4e3]

    def scan(parts, gradient):
        pd = np.kron(np.random.default_rng(0).uniform(0.5, 1, (3, 3, 3)), np.ones((parts,) * 3))
        plain = Phantom.from_maps(0.006 / parts, pd, 1.2, 0.08, 0.1)
        field = plain.positions() @ slope + 11
        return simulate(seq, replace(plain, off_resonance=field, field_gradient=gradient), tolerance=3e-4).samples

    coarse, (rough, fine) = scan(1, True), (scan(parts, None) for parts in (7, 21))
    assert error(coarse, scan(3, True)) < TOLERANCE
    assert error(coarse, (9 * fine - rough) / 8) < TOLERANCE  # Flat voxels err with the square of their size.
    assert error(scan(1, None), coarse) > 0.3


def test_a_field_gradient_of_the_wrong_shape_is_refused():
    with pytest.raises(InputError, match=r"give \(3,\) or \(2, 2, 2, 3\)"):
        Phantom.from_maps(0.002, np.ones((2, 2, 2)), 1, 0.1, field_gradient=np.ones((2, 2, 2)))


def fluctuations(shape, count, size):
    rng, scales = np.random.default_rng(7), {"r2_prime": 30, "gain": 1, "off_resonance": 5}
    tones = zip(np.resize(list(scales), count), rng.uniform(0.1, 3, count), rng.uniform(0, 6, count), strict=True)
    return [
        Change(
            str(kind), size * scales[kind] * rng.uniform(-1, 1, shape), lambda t, f=f, p=p: np.sin(f * t + p), {}, False
        )
        for kind, f, p in tones
    ]


@pytest.mark.parametrize(("size", "linear"), [(0.003, True), (0.02, False)])
def test_fifty_fluctuations_need_one_term_each_or_are_encoded_shot_by_shot(monkeypatch, size, linear):
    seq = design("epi", matrix=10, slices=1, frames=90, tr=0.3, dummies=0, fat_saturation=False, navigators=False)
    still = random_phantom((5, 4, 2), (0.02, 0.02, 0.002), t2=0.04, t2_prime=0.1)
    subject, found, of = still.with_effects(*fluctuations(still.shape, 50, size)), [], series.PowerSeries.of
    monkeypatch.setattr(series.PowerSeries, "of", lambda *arguments: found.append(of(*arguments)) or found[-1])
    fast = simulate(seq, subject, head8()).samples
    assert max(len(own) if own else np.inf for own in found) == (pytest.approx(51, abs=3) if linear else np.inf)
    monkeypatch.setattr(series.PowerSeries, "of", lambda *_: None)
    assert error(fast, simulate(seq, subject, head8(), tolerance=1e-4).samples) < TOLERANCE
    assert error(fast, simulate(seq, still, head8()).samples) > TOLERANCE


def test_fifty_fluctuations_agree_with_bloch():
    seq, still = two_slices(24), random_phantom((2, 2, 4), SIZE, t2=0.03)
    subject = still.with_effects(*(own for own in fluctuations(still.shape, 75, 0.01) if own.quantity != "r2_prime"))
    assert error(simulate(seq, subject, head8()).samples, bloch(seq, subject, (4, 4, 40, 1))) < TOLERANCE


@pytest.mark.parametrize("quantity", ["r2_prime", "gain"])
def test_the_truth_holds_the_changes_that_are_signal(quantity):
    scan = KSpace(design("epi", matrix=8, slices=1, frames=2, dummies=0))
    still = random_phantom((4, 4, 2), (0.03, 0.03, 0.002), t2_prime=0.1)
    size = {"r2_prime": 0.05 / 0.03, "gain": -0.05}[quantity]  # Either takes 5% at a TE of 30 ms.
    plain = truth(scan, still).load().data
    for signal in (True, False, None):
        changed = truth(scan, still.with_effects(Change(quantity, size, np.ones_like, signal=signal))).load().data
        counts = quantity == "r2_prime" if signal is None else signal
        assert error(changed, plain * np.exp(-0.05 * counts)) < TOLERANCE


def test_the_truth_on_the_scans_graphs_grows_none_and_has_no_breathing(monkeypatch):
    seq = design("epi", matrix=8, slices=2, frames=6, tr=0.4, dummies=1)
    subject = random_phantom((4, 4, 5), (0.03, 0.03, 0.002), t2=1.0).with_effects(Physiology(respiratory_shift=2))
    raw, alone = simulate(seq, subject, stream=True), truth(KSpace(seq), subject, tolerance=1e-4).load().data
    assert raw.samples.any()
    monkeypatch.delattr("spinloop.simulator.pathway.magnetisation.slab.grow")
    assert error(truth(KSpace(seq), subject, graphs=graphs_of(raw)).load().data, alone) < TOLERANCE


def test_a_shorter_epoch_has_the_moments_of_a_longer_one_that_a_file_has_rounded():
    areas = 400 + np.random.default_rng(0).uniform(-1e-3, 1e-3, 9)
    seq = as_timeline(sequence(*[block for area in areas for block in (hard(20), adc(2), trap("x", area))]))
    exponent = Exponent(Matter.of(random_phantom((2, 1, 1)), 3.0), Schedule(seq, 3.0))
    short, long = (epoch.prepare(exponent, slice(0, n), slice(0, n)).program.shift for n in (5, 9))
    np.testing.assert_array_equal(short[:4], long[:4])
    assert np.ptp(exponent.schedule.shift[:4, 0]) > 1e-5


def test_t2_prime_on_interpolated_classes_follows_the_closed_form(monkeypatch):
    """A long, weak pulse gives the spectrum of its envelope, at Δf - i R2* / 2π. Every voxel differs in all values."""
    rng, shape, length, exact = np.random.default_rng(4), (40, 36, 1), 3e-3, []
    phantom = random_phantom(shape, 0.001, t1=1e3, t2_prime=rng.uniform(0.012, 0.1, shape))
    seq, take = as_timeline(sequence(hard(0.5, duration=length), adc(12, 1e-3))), classes.Classes._take_exact
    monkeypatch.setattr(classes.Classes, "_take_exact", lambda *arguments: exact.append(take(*arguments)))
    tissue, t = phantom.tissues[0], seq.sample_times(slice(0, 1)) - seq.pulse_centres[0]
    coils = rng.normal(size=(6, *shape))  # Signs that do not let the voxels' errors average out.

    def closed(during):
        rate = 1 / tissue.t2 + 2j * np.pi * phantom.off_resonance
        half = (rate + during / tissue.t2_prime) * length / 2
        tipped = tissue.pd * np.conj(phantom.b1) * np.radians(0.5) * np.sinh(half) / half
        return np.tensordot(coils * tipped, np.exp(-(rate + 1 / tissue.t2_prime)[..., None] * t), 3)

    samples = simulate(seq, phantom, coils).samples
    assert not exact
    assert error(samples, closed(1)) < 1e-4 < error(samples, closed(0)) / 20


def test_t2_prime_on_interpolated_classes_agrees_with_bloch_around_a_spin_echo(monkeypatch):
    rng, shape, exact, take = np.random.default_rng(6), (26, 24, 1), [], classes.Classes._take_exact
    monkeypatch.setattr(classes.Classes, "_take_exact", lambda *arguments: exact.append(take(*arguments)))
    phantom = random_phantom(shape, 0.001, t2_prime=rng.uniform(0.03, 0.1, shape))
    seq = as_timeline(sequence(hard(80, duration=5e-4), wait(0.006), hard(150, duration=5e-4), adc(3, 4e-3)))
    samples = simulate(seq, phantom, head8()).samples
    assert not exact
    assert error(samples, bloch(seq, phantom, (1, 1, 1, 1500))) < TOLERANCE


@pytest.mark.parametrize(("tolerance", "rate"), [(1e-3, 0.1), (0.03, 0.7), (0.03, 0.05)])
def test_a_response_in_one_voxel_survives_a_tolerance_that_is_larger_than_it(tolerance, rate):
    seq = design("epi", matrix=12, slices=1, frames=24, tr=0.5, dummies=4, fat_saturation=False)
    still, where = random_phantom((14, 14, 1), (0.014, 0.014, 0.002), t2=0.05, t2_prime=0.1), np.zeros((14, 14, 1))
    where[3, 9] = 1
    change = Change("r2_prime", rate * where, np.sin)
    alone = replace(still, tissues=(replace(still.tissues[0], pd=still.tissues[0].pd * where),))

    def response(subject, tolerance):
        both = (subject.with_effects(replace(change, map=sign * change.map)) for sign in (1, -1))
        return np.subtract(*(simulate(seq, own, head8(), tolerance=tolerance).samples for own in both))

    assert error(response(still, tolerance), response(alone, 1e-4)) < 0.05


@given(st.integers(0, 2**32), st.sampled_from([0.01, 2, 30]), st.sampled_from([(3, 300), (300, 3)]))
def test_the_sums_of_spherical_bessel_functions_are_those_of_scipy(seed, size, counts):
    rng, (samples, points) = np.random.default_rng(seed), counts
    degrees, images = rng.integers(0, [3, 2, 14], (4, 3)), (rng.normal(size=(4, points, 2)) @ [1, 1j]).astype("F")
    gradient, courses = rng.normal(size=(3, points)), size * rng.uniform(-1, 1, (samples, 4))
    x = courses[:, :3, None] + courses[:, 3:, None] * gradient
    factors = np.prod(spherical_jn(degrees[:, None, :, None], np.abs(x)) * np.sign(x) ** degrees[:, None, :, None], 2)
    expected = np.sum(images[:, None] * factors, axis=0)
    np.testing.assert_allclose(bessel_sums(degrees, images, np.ones(3), gradient, courses), expected, atol=3e-6)


def test_a_gradient_in_one_tissue_of_two_gives_the_sum_of_both_alone():
    seq, plain = two_slices(12), random_phantom((3, 2, 4), SIZE, t2=0.08)
    (own,), other = plain.tissues, replace(random_phantom((3, 2, 4), SIZE, 1).tissues[0], graded=False)
    graded = replace(plain, field_gradient=(2000, -3000, 6000))
    alone = (simulate(seq, one, head8(), tolerance=1e-4).samples for one in (graded, replace(plain, tissues=(other,))))
    assert error(simulate(seq, replace(graded, tissues=(own, other)), head8()).samples, sum(alone)) < TOLERANCE
