"""The pathway engine's shortcuts for long runs and crowded readouts, each against the long way."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spinloop import simulate
from spinloop.formats.pulseq import as_timeline
from spinloop.phantoms import Motion, head8
from spinloop.simulator.pathway import moving
from spinloop.simulator.pathway.encoding import signals
from spinloop.simulator.pathway.graph.operators import W
from spinloop.simulator.pathway.graph.terms import sampled
from spinloop.simulator.pathway.magnetisation import families, lookup, setting
from tests import sequences_for_tests as seqs
from tests.helpers import error, random_phantom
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


@pytest.mark.parametrize("jerk", [0.0, 0.006])
def test_a_moving_pilot_serves_the_whole_run_even_if_one_shot_lies_far_off(monkeypatch, jerk):
    seq, rng = slow_slices(45), np.random.default_rng(3)
    times = seq.pulse_centres - seq.pulse_centres[0] - 1e-4
    table = np.cumsum(rng.normal(size=(len(times), 6)), axis=0) * ([3e-5] * 3 + [0.02] * 3)
    table[71, 2] += jerk  # Tissue that no other shot reaches comes into the slice.
    still = replace(random_phantom((2, 2, 9), (0.002, 0.002, 0.0025), t2=0.5), centre=(0.02, -0.03, 0))
    subject, pilots, find = still.with_effects(Motion(times, table[:, :3], table[:, 3:])), [], setting.pilot_of
    monkeypatch.setattr(setting, "pilot_of", lambda *arguments: pilots.append(find(*arguments)) or pilots[-1])
    monkeypatch.setattr(moving, "_STRETCH_BYTES", 3e4)
    found = simulate(seq, subject, head8()).samples
    right = simulate(seq, subject, head8(), "bloch", spins_per_voxel=(5, 5, 48, 1)).samples
    assert len(pilots[0].epoch.pulses) < len(times) / 2
    assert error(found, right) < TOLERANCE
    shot = slice(*np.array([71, 72]) * found.shape[1] // len(times))
    assert error(found[:, shot], right[:, shot]) < 2 * TOLERANCE  # One shot alone has no tolerance of its own.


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
