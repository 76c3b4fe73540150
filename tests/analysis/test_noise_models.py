import warnings

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import fft, signal, stats

from spinloop import InputWarning
from spinloop.analysis import Glm, fit_glm
from spinloop.analysis.cosines import Bands
from tests.helpers import DATA, needs_data
from tests.slow_noise import TASKS, noise, oracle, task_design

VALID = pytest.approx(0.00165, abs=0.00135)  # From 0.0003 to 0.003.


def rate(fits):
    """Of z above 3.09. Both tails are counted, which halves the scatter's square."""
    return np.mean([np.abs(fit.z("task")) > 3.09 for fit in fits]) / 2


@pytest.mark.parametrize(
    ("tr", "frames", "shape"),
    [(0.025, 3600, "lorentzian"), (0.1, 1200, "breathing"), (0.55, 400, "steep"), (1, 200, "white"), (3, 100, "pink")],
)
def test_null_data_gives_the_nominal_rate_at_any_tr(tr, frames, shape):
    rng = np.random.default_rng(1)
    data = 100 + noise(shape, tr, frames, np.exp(rng.normal(size=2500)), rng)
    assert rate([fit_glm(data, task_design(task, tr, frames, rng)) for task in TASKS]) == VALID


@pytest.mark.parametrize(("tr", "frames"), [(0.1, 1800), (2, 150)])
@pytest.mark.parametrize("task", ["blocks", "events"])
def test_the_power_is_nearly_that_of_an_oracle(tr, frames, task):
    rng = np.random.default_rng(2)
    design, data = task_design(task, tr, frames, rng), noise("lorentzian", tr, frames, np.ones(1000), rng)
    z, error = oracle(data, design, "lorentzian", tr, 1)
    fit = fit_glm(data + 4 * error * design.matrix[:, 0], design)
    assert np.mean(fit.z("task") > 3.09) > 0.9 * np.mean(z + 4 > 3.09)
    assert fit.effect("task").std() < 1.05 * error * z.std()


def test_the_f_test_of_a_fir_response_is_valid_under_slow_noise():
    rng = np.random.default_rng(3)
    data = noise("lorentzian", 0.2, 1000, np.ones(8000), rng)
    designs = (task_design("events", 0.2, 1000, rng, basis="fir", fir_step=step) for step in (1, 2, 3))
    assert np.mean([fit_glm(data, design).z("task") > 3.09 for design in designs]) == VALID


@needs_data
def test_made_up_designs_find_the_nominal_rate_in_real_runs():
    rng, rates = np.random.default_rng(4), []
    for file in sorted(DATA.glob("fmri/bold/haxby/*.nii.gz")):
        data = nib.load(file).get_fdata()
        designs = (task_design(task, 2.5, 121, rng) for task in [*TASKS, "events", "events"])
        rates.append(rate([fit_glm(data[data.mean(axis=3) > 0], design) for design in designs]))
    assert np.mean(rates) == VALID


def test_ar1_warns_of_slow_noise_and_not_of_its_own():
    rng = np.random.default_rng(5)
    design = task_design("blocks", 0.1, 1500, rng)
    with pytest.warns(InputWarning, match="not white.*too large"):
        assert rate([fit_glm(noise("lorentzian", 0.1, 1500, np.ones(300), rng), design, "ar1")]) > 0.05
    with warnings.catch_warnings(action="error"):
        fit_glm(signal.lfilter([1], [1, -0.6], rng.normal(size=(300, 1500))), design, "ar1")


@settings(max_examples=6)
@given(st.integers(30, 1300), st.integers(1, 700), st.floats(-3, 3), st.floats(1e-6, 1e6))
def test_the_result_depends_on_neither_the_chunks_nor_the_scale_nor_the_phase(frames, chunk, phase, scale):
    rng = np.random.default_rng(frames)
    design, data = (
        task_design("events", 1, frames, rng),
        300.0 + noise("pink", 1, frames, np.ones(20), rng).astype(float),
    )
    model, fit = Glm(design), fit_glm(data, design)
    for start in range(0, frames, chunk):
        model.add(data[:, start : start + chunk] * scale * np.exp(1j * phase))
    np.testing.assert_allclose(model.fit().z("task"), fit.z("task"), atol=1e-3)
    np.testing.assert_allclose(stats.t.sf(fit.t("task"), fit.dof), stats.norm.sf(fit.z("task")), rtol=1e-6)


def test_the_leakage_between_bands_is_that_of_the_explicit_residuals():
    design = task_design("blocks", 0.5, 300, np.random.default_rng(6))
    bands, cosines = Bands(design), fft.dct(np.eye(300), axis=0, norm="ortho")
    residual = cosines @ (np.eye(300) - design.matrix @ np.linalg.pinv(design.matrix)) @ cosines.T
    expected = np.add.reduceat(np.add.reduceat(residual**2, bands.starts), bands.starts, axis=1)
    assert bands.count < 300
    np.testing.assert_allclose(bands.leakage, expected, atol=1e-9)
