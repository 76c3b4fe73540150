"""The pathway engine's shortcuts for long runs and crowded readouts, each against the long way."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import spherical_jn

from spinloop import design, simulate
from spinloop.formats.pulseq import as_timeline
from spinloop.phantoms import Motion, head8
from spinloop.recon import KSpace
from spinloop.simulator.fully_sampled import fully_sampled
from spinloop.simulator.pathway import moving
from spinloop.simulator.pathway.encoding import routes, signals
from spinloop.simulator.pathway.graph.operators import W
from spinloop.simulator.pathway.graph.terms import sampled
from spinloop.simulator.pathway.magnetisation import families, lookup, moments, setting, tables
from tests import sequences_for_tests as seqs
from tests.helpers import encoded_head, error, random_phantom
from tests.sequences_for_tests import adc, hard, sequence, trap, wait

TOLERANCE = 1e-3


def slow_slices(frames):
    """Two slices of 4 mm, with spoilers that few spins resolve, and 1.5 s for each frame."""
    rf, gz, rephaser = seqs.sinc(70)
    blocks = []
    for side in (-1, 1):
        own = type(rf)(**vars(rf) | {"freq_offset": gz.amplitude * 0.002 * side, "phase_offset": 2.04 * side})
        blocks += [(own, gz), rephaser, *seqs.epi_train(3), trap("z", 500), wait(0.75)]
    return as_timeline(sequence(*blocks), repeat=frames)


def walk(timeline, jerks=()):
    """A new pose for each pulse. Each of `jerks` names some pulses, and how far along z they are off."""
    times = timeline.pulse_centres - timeline.pulse_centres[0] - 1e-4
    table = np.cumsum(np.random.default_rng(3).normal(size=(len(times), 6)), axis=0) * ([3e-5] * 3 + [0.02] * 3)
    for pulses, shift in jerks:
        table[pulses, 2] += shift
    return Motion(times, table[:, :3], table[:, 3:])


@pytest.mark.parametrize("jerk", [pytest.param(0.0, marks=pytest.mark.long), 0.006])
def test_a_moving_pilot_serves_the_whole_run_even_if_one_shot_lies_far_off(monkeypatch, jerk):
    seq = slow_slices(45)
    motion = walk(seq, [(71, jerk)])  # Tissue that no other shot reaches comes into the slice.
    still = replace(random_phantom((2, 2, 9), (0.002, 0.002, 0.0025), t2=0.5), centre=(0.02, -0.03, 0))
    subject, pilots, find = still.with_effects(motion), [], setting.pilot_of
    monkeypatch.setattr(setting, "pilot_of", lambda *arguments: pilots.append(find(*arguments)) or pilots[-1])
    monkeypatch.setattr(moving, "_STRETCH_BYTES", 3e4)
    found = simulate(seq, subject, head8()).samples
    right = simulate(seq, subject, head8(), "bloch", spins_per_voxel=(5, 5, 48, 1)).samples
    assert len(pilots[0].epoch.pulses) < len(seq.pulse_centres) / 2
    assert error(found, right) < TOLERANCE
    shot = slice(*np.array([71, 72]) * found.shape[1] // len(seq.pulse_centres))
    assert error(found[:, shot], right[:, shot]) < 2 * TOLERANCE  # One shot alone has no tolerance of its own.


def wandering(timeline, shape, voxel_size, jerks=()):
    return random_phantom(shape, voxel_size).with_effects(walk(timeline, jerks))


@pytest.mark.parametrize("jerk", [0.0, 0.004])
def test_a_run_of_which_few_frames_are_read_has_a_pilot(monkeypatch, jerk):
    """The jerk saturates other tissue in the frame before one that is read."""
    timeline = design("epi", matrix=16, slices=3, frames=40, tr=1.0, fat_saturation=False)
    before = len(timeline.pulse_centres) - 3 * 20 + np.arange(3)
    subject = wandering(timeline, (4, 4, 6), (0.02, 0.02, 0.002), [(before, jerk)])
    pilots, find = [], setting.pilot_of
    scan = KSpace(timeline), subject, None, np.array([0, 21, 39])
    monkeypatch.setattr(setting, "pilot_of", lambda *arguments: pilots.append(find(*arguments)) or pilots[-1])
    piloted = fully_sampled(*scan).data
    monkeypatch.setattr(setting, "pilot_of", lambda *_: None)
    assert len(pilots[0].epoch.pulses) < len(timeline.pulse_centres) / 2
    assert error(piloted, fully_sampled(*scan).data) < 5 * TOLERANCE  # Half the tolerance of the reference.


def test_the_far_tails_of_many_slices_take_from_mz_what_they_should(monkeypatch):
    timeline = design("epi", matrix=16, slices=24, frames=4, fat_saturation=False)
    subject = wandering(timeline, (2, 2, 40), 0.002)
    found = simulate(timeline, subject).samples
    monkeypatch.setattr(tables, "_QUIET", 0)
    assert 0 < error(found, simulate(timeline, subject).samples) < 0.1 * TOLERANCE


def spokes(count):
    """Each has a spoiler along itself, so no two pathways merge."""
    blocks = []
    for angle in 2.4 * np.arange(count):
        x, y = np.cos(angle), np.sin(angle)
        read = trap("x", 300 * x + 1, duration=2e-3), trap("y", 300 * y + 1, duration=2e-3)
        blocks += [hard(50, phase=angle**2), (*read, adc(24, 5e-5, delay=3e-4)), wait(0.002)]
    return as_timeline(sequence(*blocks))


def test_pathways_added_up_before_they_are_encoded_agree_with_bloch(monkeypatch):
    seq, phantom, crowds, crowd = spokes(8), random_phantom((5, 4, 1), t2=0.5), [], signals.crowd
    monkeypatch.setattr(signals, "crowd_cost", lambda *_: 0)
    monkeypatch.setattr(signals, "crowd", lambda *arguments: crowds.append(len(arguments[3])) or crowd(*arguments))
    found = simulate(seq, phantom, head8()).samples
    assert max(crowds) > 50
    assert error(found, simulate(seq, phantom, head8(), "bloch", spins_per_voxel=(32, 32, 1, 1)).samples) < TOLERANCE


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.sampled_from([0.3, 4, 12, 40]))
def test_a_table_of_cubics_is_read_exactly_however_far_a_block_spreads(seed, spread):
    rng = np.random.default_rng(seed)
    cubics, polynomials = rng.normal(size=(4, 3, 16)), rng.normal(size=(1, 3 * W)).astype(np.float32)

    def at(cells):
        return np.einsum("cd,djr->cjr", np.vander(cells / 50, 4), cubics)

    isochromats, solved = np.zeros((1, 8 * W)), np.empty((1, 1, 12 * W), np.float32)
    isochromats[0, :W] = cells = 2.5 + spread * rng.random(W)
    table, slopes = at(np.arange(50.0)).astype(np.float32), np.array([[1.0, 0, 0, 0, 0]])
    assert lookup.fill(table, polynomials, slopes, isochromats, np.zeros(1, int), solved)
    assert error(solved.reshape(12, W), np.einsum("ijr,ji->ri", at(cells), polynomials.reshape(3, W))[:12]) < 1e-5


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.sampled_from([0.5, 0.9]))
def test_a_large_family_is_compressed_within_its_error_and_to_about_its_rank(seed, fall):
    rng, sizes = np.random.default_rng(seed), fall ** np.arange(420)
    left, right = (np.linalg.qr(rng.normal(size=(n, 420, 2)) @ [1, 1j])[0] for n in (600, 420))
    table = ((left * sizes) @ right).astype(np.complex64)
    rows = families._strongest(table, 0.01)[1]
    assert np.linalg.norm(table - table @ rows.conj().T @ rows) < 0.01
    assert len(rows) <= np.sum(np.cumsum(sizes[::-1] ** 2) > 0.01**2) + 2  # A quarter of the error goes to the sums.


def test_a_sample_of_states_holds_the_strong_ones_and_stands_for_the_faint():
    energies = np.random.default_rng(1).lognormal(0, 3, 50_000)
    counts = sampled(energies, 1500)
    assert 1200 < np.count_nonzero(counts) < 1700
    assert np.all(counts[np.argsort(energies)[-10:]] == 1)
    # A sample of 1500 errs by about 3%.
    assert (counts @ energies, counts.sum()) == pytest.approx((energies.sum(), len(energies)), rel=0.1)


def test_a_shot_is_encoded_in_the_two_losses_that_it_tells_apart():
    points, images = encoded_head((15, 14, 3), losses=20)
    (line, sample), levels = np.indices((12, 10)).reshape(2, -1), np.random.default_rng(0).normal(size=(2, 20))
    t = 0.02 + (line * 12 + sample) * 4e-5
    changes = np.outer(t, levels[0]) + 0.02 * levels[1]
    courses = np.column_stack([(sample - 5) * 15.0, (line - 6) * 15.0, 0 * t, t, t, t, 0 * t, changes])
    job = routes.Job(images, courses[None], np.zeros(2, int), np.eye(2, dtype="F"), np.arange(13) * 10)
    assert points.for_shot(courses)[1].shape[1] == 7 + 2
    found, right = (routes.encode(points, job, 1e-4, route) for route in (routes.by_trains, routes.direct))
    assert error(found, right) < 2e-4


@pytest.mark.parametrize("voxels", [1, 8, 40, 400])
def test_a_spoiled_echo_that_the_gradient_of_some_voxels_brings_back_is_kept(voxels):
    """Of 400 voxels, and on two axes at once, which a model of each axis alone takes as far too rare."""
    seq = as_timeline(
        sequence(hard(40), adc(4, 1e-4), wait(0.002), trap("x", 1000), trap("y", 1000), wait(0.02)), repeat=6
    )
    gradient = np.zeros((400, 3))
    gradient[:: 400 // voxels, :2] = -1000 / (seq.duration / 6)
    plain = random_phantom((20, 20, 1), (0.002, 0.002, 0.002))
    phantom = replace(plain, field_gradient=gradient.reshape(20, 20, 1, 3))
    right = simulate(seq, phantom, None, "bloch", spins_per_voxel=(28, 28, 1, 1)).samples
    assert error(simulate(seq, plain).samples, right) > 2 * TOLERANCE
    assert error(simulate(seq, phantom).samples, right) < TOLERANCE


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.floats(0, 40), st.floats(0, 2))
def test_a_legendre_part_is_never_much_above_its_bound(middle, half):
    """The bounds weigh terms by their energy, so it is the root mean square that they must cover."""
    angles = middle + half * np.linspace(-1, 1, 201)
    sizes = np.sqrt(np.mean(spherical_jn(np.arange(4)[:, None], np.abs(angles).round(12)) ** 2, axis=1))
    assert np.all(sizes <= 1.5 * moments._bounds(np.array([middle]), np.array([half]), 3, True)[0] + 1e-7)
