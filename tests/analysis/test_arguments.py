"""Statistics give the right value or a clear error, and agree with nilearn on real runs."""

import warnings
from itertools import pairwise

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nilearn.glm import compute_contrast, threshold_stats_img
from nilearn.glm.first_level import make_first_level_design_matrix, run_glm

from spinloop import InputError, InputWarning, analysis
from spinloop.analysis import design_matrix, fit_glm, retroicor, track_rate, z_threshold
from spinloop.analysis.peaks import find_cycles
from spinloop.formats import Trace, read_events
from spinloop.phantoms import Events
from tests.helpers import DATA, needs_data

TIMES = np.arange(60) * 2.0
DESIGN = design_matrix(TIMES, {"a": Events.blocks(20, 20, 120), "b": Events([7, 31, 66, 90], 3)})
ROWS = np.arange(8)[:, None] == 3

ON_INTEGERS = {
    "nrmse": lambda x: analysis.nrmse(x, x[::-1]),
    "tsnr": analysis.tsnr,
    "roc_area": lambda x: analysis.roc_area(x[0], x[1] % 2 * 255 if x.dtype.kind == "u" else x[1] % 2),
    "fwhm": analysis.fwhm,
    "ghost_ratio": lambda x: analysis.ghost_ratio(x, (np.abs(np.arange(60) - 30) < 5) * np.ones_like(x)),
    "slice_leakage": lambda x: analysis.slice_leakage(x, 1, 0),
    "rcbv": lambda x: analysis.rcbv(x, x[::-1], 0.03),
    "correlation_map": lambda x: analysis.correlation_map(x, x[0])[0],
    "fit_glm": lambda x: fit_glm(x, DESIGN, mask=np.arange(8) % 2).z("a"),
    "dspm": lambda x: analysis.dspm(x, np.arange(60) - 10),
    "flip_angle_map": lambda x: analysis.flip_angle_map(x[:, :3], [30, 60, 90]),
    "drifter": lambda x: analysis.drifter(x, TIMES / 20, rates={"cardiac": 1.1}),
}


@pytest.mark.parametrize("name", ON_INTEGERS)
def test_integers_give_what_floats_give_and_nan_is_never_a_number(name):
    values = np.random.default_rng(1).integers(1, 127, (8, 60))
    right = ON_INTEGERS[name](values.astype(float))
    for dtype in (np.uint8, np.int8, np.uint16):
        np.testing.assert_allclose(ON_INTEGERS[name](values.astype(dtype)), right, rtol=1e-4, atol=1e-4)
    try:
        spoiled = ON_INTEGERS[name](np.where(ROWS | (name == "roc_area"), np.nan, values))
    except InputError as error:
        assert "NaN" in str(error)
    else:
        assert np.isnan(spoiled[3]).all()
        assert np.isfinite(spoiled[:3]).all()


@given(st.lists(st.floats(-3, 3), max_size=7))
def test_a_contrast_is_over_the_conditions_or_all_regressors_or_refused(weights):
    fit = fit_glm(100 + np.random.default_rng(0).standard_normal((5, 60)), DESIGN, "white")
    count = DESIGN.matrix.shape[1]
    if len(weights) in (2, count) and any(weights):
        np.testing.assert_allclose(fit.t(weights), fit.t(np.pad(weights, (0, count - len(weights)))))
    else:
        with pytest.raises(InputError, match="contrast"):
            fit.t(weights)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: z_threshold(np.zeros(9), 0.05, "holm"), "Unknown correction"),
        (lambda: z_threshold(np.zeros(9), 5, "fdr"), "probability"),
        (lambda: design_matrix(TIMES * 1000, {}), "looks like ms"),
        (lambda: design_matrix(TIMES[::-1], {}), "must rise"),
        (lambda: design_matrix(TIMES, {}, drift_cutoff=128), "give 1/128"),
        (lambda: fit_glm(np.ones((60, 5)), DESIGN), "last axis"),
        (lambda: fit_glm(np.ones((5, 60)), DESIGN, mask=np.ones(4)), "shape"),
        (lambda: analysis.roc(np.arange(4), [0.2, 0.9, 0, 1]), "Threshold it"),
        (lambda: analysis.g_factor(np.ones((2, 4, 4)), 0), "whole number"),
        (lambda: analysis.g_factor(np.ones((2, 4, 4)), 2), "cannot tell"),
        (lambda: analysis.flip_angle_map(np.ones(3), [0.5, 1, 1.5]), "looks like rad"),
        (lambda: analysis.drifter(np.ones(60), TIMES / 20, rates={"cardiac": 72}), "in Hz"),
        (lambda: analysis.fit_response(np.arange(20) * 1000, np.arange(20) % 7), "in s"),
        (lambda: analysis.paired_test([1, 2], [2, 3]), "no scatter"),
    ],
)
def test_a_wrong_argument_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_corrections_may_be_spelt_in_any_case_and_skip_untested_voxels():
    z = np.append(np.zeros(10_000), np.full(50_000, np.nan))
    assert [z_threshold(z, 0.05, name) for name in ("FDR", "Bonferroni", "fwe")] == pytest.approx([4.417] * 3, abs=1e-3)


CLOCK, FRAMES = np.arange(0, 120, 0.01), np.arange(3, 117, 0.7)


def pulse(seed, interval=0.9):
    beats = np.cumsum(np.random.default_rng(seed).normal(interval, 0.05 * interval, 300)) - 1
    late = (CLOCK[:, None] - beats) / interval
    values = np.sum(np.exp(-0.5 * (late / 0.1) ** 2) + 0.45 * np.exp(-0.5 * ((late - 0.35) / 0.1) ** 2), axis=1)
    return values, np.cos(2 * np.pi * np.interp(FRAMES, beats, np.arange(len(beats))))


def removed(values, noise):
    x = retroicor({"cardiac": Trace(values, 0.01)}, FRAMES)
    return 1 - np.var(noise - x @ np.linalg.lstsq(x, noise)[0]) / noise.var()


@given(
    st.integers(0, 99), st.floats(0.5, 1.3), st.floats(-20, 20), st.floats(0, 1), st.floats(0.6, 2), st.floats(0, 0.8)
)
def test_a_pulse_that_drifts_sways_clips_and_fades_keeps_its_phase(seed, interval, drift, sway, top, fading):
    values, noise = pulse(seed, interval)
    values = (
        np.minimum(values, top) * (1 - fading * CLOCK / 120) + drift * CLOCK / 120 + sway * 0.3 * np.sin(1.6 * CLOCK)
    )
    assert removed(np.rint(1000 * values).astype(np.int16), noise) > 0.97


def test_a_trace_that_ends_drops_out_or_has_no_rhythm_is_named():
    values, noise = pulse(0)
    for broken, message in (
        (values[:6000], "runs from 0 to 60 s"),
        (np.random.default_rng(0).random(12_000), "no rhythm"),
    ):
        with pytest.raises(InputError, match=message):
            removed(broken, noise)
    for lost in (0, np.nan):
        with pytest.warns(InputWarning, match="no peaks around"):
            assert removed(np.where(np.abs(CLOCK - 50) < 5, lost, values), noise) > 0.85
    with pytest.raises(InputError, match="give 1 / rate"):
        retroicor({"cardiac": Trace(values, 100)}, FRAMES)


@needs_data
@pytest.mark.parametrize("subject", range(1, 7))
def test_the_peaks_of_real_recordings_follow_their_rhythm(subject):
    table = np.loadtxt(DATA / "fmri" / "physio" / f"sub-0{subject}_task-rest_run-01_physio.tsv.gz")
    traces = {name: Trace(values, 0.02) for name, values in zip(("cardiac", "respiratory"), table.T, strict=True)}
    for name, band, share in (("cardiac", (0.6, 1.7), 0.02), ("respiratory", (0.12, 0.6), 0.1)):
        # The Kalman filters know nothing of peaks, and count the same cycles.
        peaks, rate = find_cycles(traces[name], name), track_rate(traces[name], band)
        cycles = np.diff(np.interp(peaks, rate.times, np.cumsum(rate.values) * rate.dwell))
        assert cycles.mean() == pytest.approx(1, rel=share / 2)
        # They go on counting through a pause, in which the trace lies flat for most of a cycle.
        spans = [traces[name].values[int(a / 0.02) : int(b / 0.02)] for a, b in pairwise(peaks)]
        flat = np.array([np.mean(own < own.min() + 0.2 * np.ptp(own)) for own in spans]) * cycles > 0.9
        assert np.mean((np.abs(cycles - 1) > 0.4) & ~(flat & (name == "respiratory"))) < share
    with warnings.catch_warnings(action="error"):
        assert np.isfinite(retroicor(traces, np.arange(0, 610, 3.0))).all()


@needs_data
@pytest.mark.parametrize("run", range(1, 7))
def test_the_glm_and_its_thresholds_are_nilearn_s_on_real_runs(run):
    stem = DATA / "fmri" / "bold" / "haxby" / f"run0{run}"
    file, table = nib.load(f"{stem}_1slice.nii.gz"), pd.read_csv(f"{stem}_events.tsv", sep="\t")
    mask = np.asanyarray(file.dataobj).all(axis=-1)
    data, times = np.asanyarray(file.dataobj)[mask], np.arange(file.shape[-1]) * 2.5
    design = design_matrix(times, {kind: read_events(f"{stem}_events.tsv", kind) for kind in sorted(table.trial_type)})
    own = make_first_level_design_matrix(times, table, hrf_model="glover", high_pass=1 / 128).to_numpy()
    weights = np.eye(own.shape[1])[design.of("house").start]

    def theirs(matrix, noise):
        return compute_contrast(*run_glm(data.T.astype(float), matrix, noise), weights).z_score()

    z = fit_glm(data, design, "white").z("house")
    np.testing.assert_allclose(z, theirs(design.matrix, "ols"), atol=1e-6)
    assert np.corrcoef(z, theirs(own, "ols"))[0, 1] > 0.99  # Its "glover" has other constants.
    assert np.corrcoef(fit_glm(data, design, "ar1").z("house"), theirs(design.matrix, "ar1"))[0, 1] > 0.98
    volume = np.zeros(mask.shape)
    volume[mask] = z
    images = [nib.Nifti1Image(values, np.eye(4)) for values in (volume, mask.astype("u1"))]
    for ours, name in (("fdr", "fdr"), ("bonferroni", "bonferroni"), ("none", "fpr")):
        with warnings.catch_warnings(action="ignore"):
            limit = threshold_stats_img(*images, alpha=0.05, height_control=name, two_sided=False)[1]
        assert np.array_equal(z > z_threshold(z, 0.05, ours), z > limit)
