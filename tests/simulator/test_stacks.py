"""The partitions of a 3D scan, and their echoes, encoded together: against each alone, and against a direct sum."""

from dataclasses import replace

import numpy as np
import pytest

from spinloop import design, simulate
from spinloop.phantoms import Physiology, head8
from spinloop.recon.registry import make_method
from spinloop.simulator.fully_sampled import fully_sampled
from spinloop.simulator.pathway import still
from spinloop.simulator.pathway.encoding import echoes, layers, routes, spectra, stacks
from tests import sequences_for_tests as seqs
from tests.helpers import encoded_head, error, random_phantom
from tests.sequences_for_tests import FOV, hard, sequence, trap, wait

TOLERANCE = 1e-3


def graded(shape, steepest, **maps):
    """`steepest` is the gradient of the field in Hz/m."""
    gradient = np.random.default_rng(0).uniform(-1, 1, (*shape, 3)) ** 3 * steepest
    return replace(random_phantom(shape, 0.004, **maps), field_gradient=gradient)


def together_and_alone(monkeypatch, scan):
    """The result of `scan` with stacks and with direct sums, and the number of echoes in each sum of them."""
    counts, filled, fill = [], [], layers.Stack.fill

    def added_up(some, points):
        found = echoes.added_up(some, points)
        counts.append(len(some) if found else 0)
        return found

    monkeypatch.setattr(layers.Stack, "fill", lambda stack, out: filled.append(stack) or fill(stack, out))
    monkeypatch.setattr(still, "added_up", added_up)
    monkeypatch.setattr(stacks, "_WORTH_STACKING", 0)
    together = scan()
    assert filled
    monkeypatch.setattr(still, "added_up", lambda *_: None)
    monkeypatch.setattr(stacks, "_WORTH_STACKING", np.inf)
    monkeypatch.setattr(routes, "_costs", lambda *_: {routes.direct: 0})
    return together, scan(), counts


@pytest.mark.parametrize("steepest", [0, 4000])
@pytest.mark.parametrize(
    "protocol, values",
    [
        ("es-ini", {"matrix": (8, 40, 8), "frames": 1, "dummies": 200}),
        pytest.param("epi3d", {"matrix": (8, 10), "slices": 40, "frames": 4, "dummies": 20}, marks=pytest.mark.long),
    ],
)
def test_partitions_encoded_as_a_stack_agree_with_each_alone(monkeypatch, protocol, values, steepest):
    timeline, shape = design(protocol, **values), (40, 6, 3) if protocol == "es-ini" else (4, 5, 30)
    phantom = graded(shape, steepest).with_effects(Physiology())
    monkeypatch.setattr(routes, "_costs", lambda *_: {routes.direct if steepest else routes.by_stack: 0})
    together, alone, _ = together_and_alone(monkeypatch, lambda: simulate(timeline, phantom, head8()).samples)
    assert error(together, alone) < 0.3 * TOLERANCE  # The encoder's share.


@pytest.mark.parametrize("room", [2**29, 1e4])
def test_echoes_are_added_up_on_both_sides_of_a_spin_echo_with_diffusion(monkeypatch, room):
    blocks = []
    for partition in range(-7, 7):
        blocks += [hard(60), wait(5e-3), hard(140, use="refocusing"), trap("z", partition / FOV), *seqs.epi_train(10)]
        blocks += [(trap("y", -5 / FOV), trap("z", -partition / FOV)), trap("x", 130), wait(0.03)]
    phantom = graded((4, 5, 14), 4000, t1=0.012, t2=0.012, t2_prime=0.03, diffusion=3e-9)
    monkeypatch.setattr(echoes, "_IMAGE_BYTES", room)
    together, alone, counts = together_and_alone(monkeypatch, lambda: simulate(sequence(*blocks), phantom).samples)
    assert max(counts) > 1
    assert all(counts)
    assert error(together, alone) < 0.3 * TOLERANCE


def test_the_echoes_in_the_reference_of_a_projection_are_added_up(monkeypatch):
    timeline, phantom = design("es-ini", matrix=(14, 14, 14), frames=1, dummies=20), graded((14, 13, 12), 2000)
    plan = make_method("auto", timeline).plan(simulate(timeline, random_phantom((2, 2, 2)), head8()))
    together, alone, counts = together_and_alone(
        monkeypatch, lambda: fully_sampled(plan.kspace, phantom, head8(), np.array([0]), geometry=plan.geometry).data
    )
    assert max(counts) > 1
    assert error(together, alone) < 3 * TOLERANCE  # The reference has ten times the tolerance.


def volume_job():
    """Two paths through 14 partitions of 13 lines, and three rows on them."""
    points, images = encoded_head((15, 14, 14))
    partition, line, sample = np.indices((14, 13, 8)).reshape(3, -1)
    k, t = np.column_stack([line - 6, partition - 7, sample - 4]) * 15.0, 0.01 + (line * 9 + sample) * 5e-5
    courses = np.array([np.column_stack([k + shift, t, t, t, 0 * t, level * t]) for shift, level in ((0, 1), (31, 4))])
    mix = np.array([[1, 0], [0.5, 1j], [1, 1]], np.complex64)
    return points, routes.Job(images, courses, np.array([0, 1, 1]), mix, np.arange(14 * 13 + 1) * 8)


def test_a_readout_of_a_whole_volume_is_encoded_as_a_stack():
    points, job = volume_job()
    assert len(routes.partitions(points, job).path) == 14
    found, right = (routes.encode(points, job, 1e-4, route) for route in (routes.by_partitions, routes.direct))
    assert error(found, right) < 2e-4


def test_a_stack_keeps_its_error_if_one_row_has_an_image_of_its_own():
    """A trial has too few of one row's samples to find all the terms that it alone needs."""
    points, images = encoded_head((15, 14, 14))
    line, sample = np.indices((13, 8)).reshape(2, -1)
    t, courses = 0.01 + (line * 9 + sample) * 2e-4, []
    for partition in range(280):
        k = np.column_stack([line - 6, np.full(len(t), partition / 20 - 7), sample - 4]) * 15.0
        courses.append(np.column_stack([k, t, t, t, 0 * t, 0 * t]))
    mix = np.eye(2, dtype=np.complex64)[(np.arange(280) == 3) * 1]
    job = routes.Job(images, np.array(courses), np.arange(280), mix, np.arange(14) * 8)
    assert stacks.stack_axis(points, job) is not None
    found, right = (routes.encode(points, job, 1e-4, route) for route in (routes.by_stack, routes.direct))
    assert error(found, right) < 1e-4


def test_samples_on_a_lattice_need_no_nufft(monkeypatch):
    points, job = volume_job()
    monkeypatch.delattr(spectra, "_anywhere")
    found, right = (routes.encode(points, job, 1e-4, route) for route in (routes.by_nufft, routes.direct))
    assert error(found, right) < 2e-4
