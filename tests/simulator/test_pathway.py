"""The pathway engine against converged Bloch, and its fast paths against their plain twins."""

from dataclasses import replace

import numpy as np
import pypulseq as pp
import pytest

from spinloop import AccuracyWarning, InputError, design, simulate
from spinloop.formats.pulseq import as_timeline
from spinloop.kspace.record import KSpace
from spinloop.phantoms import Phantom, Physiology, head32, person
from spinloop.simulator.pathway import budget, engine, still
from spinloop.simulator.pathway.encoding import routes
from spinloop.simulator.pathway.magnetisation import classes, setting, slab
from tests import sequences_for_tests as seqs
from tests.helpers import error, random_coils, random_phantom
from tests.sequences_for_tests import adc, hard, sequence, trap, wait

TOLERANCE = 1e-3
SPINS = {
    "spoiled_gre": (22, 4, 50),
    "bssfp": (4, 4, 1),
    "tse": (16, 4, 50),
    "fat_saturated_epi": (6, 6, 50),
    "echo_shifted": (24, 26, 16),
    "multiband": (6, 6, 50),
}


def bloch(seq, phantom, coils, spins):
    return simulate(seq, phantom, coils, "bloch", spins_per_voxel=spins).samples


@pytest.mark.parametrize("name", SPINS)
def test_pathway_agrees_with_converged_bloch(name):
    seq, phantom = as_timeline(getattr(seqs, name)()), random_phantom((3, 4, 5))
    if name == "fat_saturated_epi":
        fat = replace(random_phantom((3, 4, 5), seed=2).tissues[0], name="fat", chemical_shift_ppm=-3.4)
        phantom = replace(phantom, tissues=(*phantom.tissues, fat))
    coils = random_coils(phantom.shape)
    reference = bloch(seq, phantom, coils, SPINS[name])
    assert error(bloch(seq, phantom, coils, np.array(SPINS[name]) + 3), reference) < TOLERANCE / 10
    assert error(simulate(seq, phantom, coils, "pathway").samples, reference) < TOLERANCE
    assert error(simulate(seq, phantom, coils, "pathway", 1e-4).samples, reference) < 1e-4


@pytest.mark.parametrize("name", ["bssfp", "fat_saturated_epi"])
def test_interpolated_classes_agree_with_bloch(name):
    """With this many voxels, amplitudes come from a sparse grid and not from each voxel's own values."""
    seq, phantom = as_timeline(getattr(seqs, name)()), random_phantom((41, 38, 1), (0.001, 0.001, 0.001))
    reference = bloch(seq, phantom, None, (3, 3, 1 if name == "bssfp" else 24))
    assert error(simulate(seq, phantom).samples, reference) < TOLERANCE


def test_t2_prime_acts_during_a_long_pulse():
    seq = sequence(hard(80, duration=2e-3), wait(0.004), adc(10, 1e-3))
    phantom = random_phantom((2, 1, 1), t2_prime=0.02)
    assert error(simulate(seq, phantom).samples, bloch(seq, phantom, None, (1, 1, 1, 20_000))) < TOLERANCE


@pytest.mark.parametrize("directions", ["oblique", "crossed"])
def test_slabs_in_other_directions(directions):
    rf, gz, rephaser = seqs.sinc(90)
    refocus, select, _ = seqs.sinc(160, use="refocusing")
    if directions == "oblique":
        blocks = [pp.rotate(*events, angle=0.5, axis="x", system=seqs.SYSTEM) for events in ([rf, gz], [rephaser])]
    else:
        select.channel = "y"
        blocks = [[rf, gz], [rephaser], [trap("y", 300)], [refocus, select], [trap("y", 300)]]
    seq = sequence(*map(tuple, blocks), *seqs.epi_train(3))
    phantom = random_phantom((2, 5, 5), (0.004, 0.002, 0.002))
    assert error(simulate(seq, phantom).samples, bloch(seq, phantom, None, (5, 20, 16))) < TOLERANCE


@pytest.mark.parametrize("route", [routes.by_lines, routes.by_nufft, routes.by_trains])
def test_each_route_agrees_with_a_direct_sum(route):
    rng = np.random.default_rng(3)
    size = np.array([0.002, 0.003, 0.004])
    position = (np.indices((13, 10, 5)).reshape(3, -1).T - [2, 7, 1]) * size
    features = np.vstack([position.T, rng.uniform(-450, 80, 650), rng.uniform(5, 80, 650)])
    coils, images = (
        rng.normal(size=(*shape, 2)).astype(np.float32).view(np.complex64)[..., 0] for shape in ((650, 3), (2, 650))
    )
    t = np.arange(60) * 5e-5
    k = np.column_stack([170 * np.cos(np.pi * t / 1e-3), 9e3 * t, 20 * np.sin(3e3 * t)])
    courses = np.array([np.column_stack([k + shift, t + 0.02, t]) for shift in (0, 31)])
    mix, path = np.array([[1, 0], [0.5, 1j], [1, 1]], np.complex64), np.array([0, 1, 1])
    waves = np.exp(-2j * np.pi * courses[..., :4] @ features[:4] - courses[..., 4:] @ features[4:])
    expected = np.einsum("rv,vc,rsv->rcs", mix @ images, coils, waves[path])
    points = routes.Points.of(features, 4, size, coils, np.arange(650))
    job = routes.Job(images, courses, path, mix, np.array([0, 20, 40, 60]))
    assert error(routes.encode(points, job, 1e-4, routes.direct), expected) < 1e-5
    assert error(routes.encode(points, job, 1e-4, route), expected) < 2e-4


@pytest.mark.parametrize("angle", [0, 0.05, 0.7])
def test_each_row_of_a_train_has_its_own_error(angle):
    """Smooth coils, so that few virtual ones serve; blips through the slice; and a readout that may be oblique."""
    rng, size = np.random.default_rng(3), np.array([0.003, 0.003, 0.004])
    position = (np.indices((30, 28, 6)).reshape(3, -1).T - [11, 17, 1]) * size
    count, line, sample = len(position), *np.indices((16, 20)).reshape(2, -1)
    features = np.vstack([position.T, rng.uniform(-450, 80, count), rng.uniform(5, 80, count)])
    k = np.column_stack([(sample - 9.5) * (-1) ** line, line - 8, line % 3 * 3]) * 10.0
    k[:, :2] = k[:, :2] @ [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
    t = 0.02 + (line * 22 + sample) * 2e-5
    images = (rng.uniform(0.5, 1, (3, count)) * np.exp(-((position[:, 2] / 0.006) ** 2))).astype(np.complex64)
    images[2] *= np.linalg.norm(position - 0.01, axis=1) < 0.015
    points = routes.Points.of(features, 4, size, head32().sensitivities(position), np.arange(count))
    job = routes.Job(
        images, np.column_stack([k, t, t])[None], np.zeros(3, int), np.eye(3, dtype="F"), np.arange(17) * 20
    )
    errors, right = np.array([1e-4, 3e-2, 2e-3]), routes.encode(points, job, 0, routes.direct)
    found = np.array(
        [error(*pair) for pair in zip(routes.encode(points, job, errors, routes.by_trains), right, strict=True)]
    )
    assert np.all((errors / 30 < found) & (found < 1.5 * errors))  # The voxels' errors are bounded, not the samples'.


def test_two_small_graphs_that_agree_are_not_trusted():
    """The echoes of CSF under RF spoiling need over 48 states, and 12 give the same signal as 48."""
    seq, csf = (
        design("gre", matrix=(16, 128)),
        Phantom.from_maps((0.004, 0.004, 0.002), np.ones((5, 5, 3)), 4.16, 1.65, 0.2),
    )
    assert error(simulate(seq, csf, tolerance=0.05).samples, simulate(seq, csf).samples) < 0.05


def test_tilted_slices_are_held_to_the_tolerance_and_not_far_below_it():
    seq = design("epi", matrix=24, slices=3, thickness=0.006, rotation_deg=(25, 0, 0), tr=0.3, frames=3, dummies=2)
    head = person(0.006, z_range=(-0.03, 0.03), tasks=False, rhythms=False, slow_noise=False)
    rough, right = (simulate(seq, head, tolerance=own).samples for own in (0.02, 1e-3))
    assert 0.002 < error(rough, right) < 0.02


def test_the_tolerance_holds_even_if_every_slab_counts_as_costly(monkeypatch):
    """Such slabs may err more, and those in the slices' tails gain most."""
    seq = design("epi", matrix=16, slices=2, thickness=0.006, tr=0.1, frames=4, dummies=0, fat_saturation=False)
    head = random_phantom((12, 12, 30), (0.01, 0.01, 0.001))
    right, usual = (simulate(seq, head, tolerance=own).samples for own in (TOLERANCE / 5, TOLERANCE))
    monkeypatch.setattr(classes, "_CHEAP_CLASSES", 0)
    monkeypatch.setattr(slab, "_CHEAP_TERMS", 0)
    assert error(usual, right) < error(simulate(seq, head, tolerance=TOLERANCE).samples, right) < TOLERANCE


def test_too_many_pathways_get_more_effort_then_the_other_engine_and_are_then_refused(monkeypatch):
    seq = seqs.pulse_train(70, np.random.default_rng(0).uniform(5, 60, 9))
    phantom = random_phantom((3, 1, 1))
    right = simulate(seq, phantom, engine="bloch", tolerance=1e-5).samples
    monkeypatch.setattr(slab, "_MOST_STATES", 1536)
    raw = simulate(seq, phantom, tolerance=TOLERANCE)
    assert raw.notes["engine"] == "pathway"
    assert error(raw.samples, right) < TOLERANCE

    monkeypatch.setattr(engine, "_EFFORTS", (1,))
    raw = simulate(seq, phantom, tolerance=TOLERANCE)
    assert raw.notes["engine"] == "bloch"
    assert error(raw.samples, right) < TOLERANCE
    with pytest.raises(InputError, match="more pathways matter"):
        simulate(seq, phantom, engine="pathway")


def test_a_small_excess_over_the_default_tolerance_is_cured_by_more_effort_or_by_the_other_engine(monkeypatch):
    seq, phantom = seqs.spoiled_gre(2), random_phantom((2, 2, 1))
    monkeypatch.setattr(budget, "EXPANSIONS", 1.1)
    notes = simulate(seq, phantom).notes
    assert notes["engine"] == "pathway"
    assert float(notes["estimated_error"]) <= 1e-3

    monkeypatch.setattr(engine, "_EFFORTS", (1,))
    assert simulate(seq, phantom).notes["engine"] == "bloch"


def test_a_small_excess_that_nothing_cures_is_told_unless_the_tolerance_was_given(monkeypatch):
    seq, phantom = seqs.spoiled_gre(2), random_phantom((2, 2, 1))
    monkeypatch.setattr(budget, "EXPANSIONS", 1.1)
    monkeypatch.setattr(engine, "_EFFORTS", (1,))
    with pytest.warns(AccuracyWarning, match="not 0.001"):
        assert float(simulate(seq, phantom, engine="pathway").notes["estimated_error"]) > 1e-3
    with pytest.raises(InputError, match="above the tolerance"):
        simulate(seq, phantom, engine="pathway", tolerance=1e-3)


def test_a_full_grid_of_classes_gives_way_to_the_voxels_or_is_refused(monkeypatch):
    seq, phantom = seqs.bssfp(), random_phantom((12, 12, 4))
    right = simulate(seq, phantom, tolerance=TOLERANCE / 10).samples
    monkeypatch.setattr(classes, "_MOST_CLASSES", 16)
    assert error(simulate(seq, phantom).samples, right) < TOLERANCE
    monkeypatch.setattr(classes, "_MOST_AMPLITUDES", 0)
    with pytest.raises(InputError, match="maps vary too widely"):
        simulate(seq, phantom, engine="pathway")


def test_unconverged_bloch_gives_a_warning():
    with pytest.warns(AccuracyWarning, match="to converge"):
        simulate(
            seqs.spoiled_gre(2), random_phantom((4, 4, 4), t2_prime=0.05), engine="bloch", tolerance=1e-6, stream=True
        )


def test_a_trial_holds_a_readout_that_is_rare_in_a_long_run(monkeypatch):
    """The first readout is the strongest, and has a family of its own with under a thousandth of the energy."""
    monkeypatch.setattr(still, "_TRIAL_SAMPLES", 0)
    shot = hard(30), adc(4, 1e-3), wait(0.5)
    seq = sequence(hard(30), adc(5, 1e-3), wait(0.5), *shot * 1500)
    phantom = random_phantom((2, 1, 1), t1=0.05, t2=0.03, off_resonance=7.0)
    assert error(simulate(seq, phantom).samples, bloch(seq, phantom, None, 1)) < TOLERANCE


def test_pruning_leaves_no_steps_in_a_steady_series():
    timeline = design("es-ini", matrix=8, frames=200, dummies=400, reference_repeats=0)
    phantom = random_phantom((6, 6, 6), 0.01, t1=0.6)
    frames = simulate(timeline, phantom, tolerance=1e-2).read(np.ravel(KSpace(timeline).images)).reshape(200, -1)
    assert np.abs(frames - frames[100]).max() < 1e-4 * np.abs(frames).max()  # A hundredth of the tolerance.


def test_slabs_of_unlike_shape_share_a_family():
    pd = np.ones((7, 6, 5)) * 0.02
    pd[:, :, 1], pd[1:, :, 3], pd[3, 2, 2] = 1, 0, 1
    seq, phantom = as_timeline(seqs.tse()), random_phantom((7, 6, 5), pd=pd)
    assert error(simulate(seq, phantom, tolerance=1e-4).samples, bloch(seq, phantom, None, SPINS["tse"])) < 1e-4


def test_pathways_chosen_on_a_pilot_serve_the_whole_run(monkeypatch):
    timeline = design("epi", matrix=(12, 10), slices=3, frames=150, tr=0.5, te=None)
    subject = random_phantom((3, 4, 5)).with_effects(Physiology())
    pilots, find = [], setting.pilot_of
    monkeypatch.setattr(setting, "pilot_of", lambda *arguments: pilots.append(find(*arguments)) or pilots[-1])
    piloted = simulate(timeline, subject).samples
    monkeypatch.setattr(setting, "pilot_of", lambda *_: None)
    assert len(pilots[0].epoch.heard) < 250
    assert error(piloted, simulate(timeline, subject, tolerance=1e-4).samples) < TOLERANCE
