"""Short trains of pulses on small phantoms, where the pathways that the engine leaves out do not average away."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spinloop import InputError, simulate
from spinloop.phantoms import Phantom
from spinloop.simulator.pathway.magnetisation import slab
from tests.helpers import error, random_phantom
from tests.sequences_for_tests import adc, hard, pulse_train, sequence, wait

TOLERANCE = 1e-3
VOXEL = 0.004, 0.005, 0.002


def uniform(**maps):
    return Phantom.from_maps(VOXEL, pd=np.ones((3, 1, 1)), t1=1.0, t2=0.1, **maps)


def error_against_bloch(seq, phantom, spins=(30, 1, 1, 1)):
    return error(
        simulate(seq, phantom, engine="pathway").samples, simulate(seq, phantom, spins_per_voxel=spins).samples
    )


@pytest.mark.parametrize("flip", [5, 15, 30])
@pytest.mark.parametrize("phantom", [uniform(), random_phantom((3, 1, 1))], ids=["uniform", "random"])
def test_faint_pathways_that_no_gradient_parts_are_counted_in_phase(flip, phantom):
    assert error_against_bloch(pulse_train(flip, np.random.default_rng(0).uniform(5, 60, 9)), phantom) < TOLERANCE


@given(st.integers(0, 2**32), st.integers(5, 120), st.sampled_from([0.3, 3, 60]), st.sampled_from([0, np.pi]))
def test_pathways_of_equal_size_in_a_uniform_phantom_are_not_taken_for_lost(seed, flip, area, phase_step):
    areas = np.random.default_rng(seed).uniform(0.1 * area, area, 5)
    assert error_against_bloch(pulse_train(flip, areas, phase_step), uniform()) < TOLERANCE


@pytest.mark.parametrize("duration", [1e-4, 1e-3])
def test_what_an_inversion_leaves_only_off_the_centre_of_the_line_is_kept(duration):
    seq = sequence(hard(180, duration=duration), wait(0.002), hard(30), wait(0.003), adc(4))
    assert error_against_bloch(seq, uniform(t2_prime=0.04), (1, 1, 1, 20_000)) < TOLERANCE / 10


@pytest.mark.parametrize(("limit", "value"), [("_MOST_STATES", 192), ("_MOST_TERMS", 1000)])
def test_a_scan_that_only_the_greatest_effort_gets_right_is_given_it(monkeypatch, limit, value):
    monkeypatch.setattr(slab, limit, value)
    seq = pulse_train(30, np.random.default_rng(0).uniform(5, 60, 9))
    assert error_against_bloch(seq, random_phantom((3, 1, 1))) < TOLERANCE


def test_the_greatest_effort_is_not_spent_where_one_slab_shows_that_it_would_fail(monkeypatch):
    efforts, choose = set(), slab.Slab.choose
    monkeypatch.setattr(slab.Slab, "choose", lambda *arguments: efforts.add(arguments[-1]) or choose(*arguments))
    monkeypatch.setattr(slab, "_MOST_STATES", 48)
    with pytest.raises(InputError, match="more pathways matter"):
        simulate(
            pulse_train(12, np.random.default_rng(0).uniform(5, 60, 40)), random_phantom((3, 1, 1)), engine="pathway"
        )
    assert efforts == {1, 4}
