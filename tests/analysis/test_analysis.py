import numpy as np
import pytest
from nilearn.glm import compute_contrast
from nilearn.glm.first_level import make_first_level_design_matrix, run_glm
from scipy import signal, stats

from spinloop import InputError
from spinloop.analysis import (
    Glm,
    design_matrix,
    fit_glm,
    fwhm,
    g_factor,
    ghost_ratio,
    nrmse,
    replica_g_factor,
    roc_area,
    slice_leakage,
    tsnr,
    z_threshold,
)
from spinloop.analysis.glm import z_of_t
from spinloop.data.raw import Trace
from spinloop.phantoms import Events, Physiology
from spinloop.recon.operators.sense import CartesianSense
from spinloop.recon.solvers.iterative import least_squares

TIMES = np.arange(120) * 2.0
STIMULI = {"a": Events.blocks(14, 16, 240), "b": Events.jittered(1, 4, 11, 240, np.random.default_rng(0))}
DESIGN = design_matrix(TIMES, STIMULI)


def noise(voxels, correlation=0.0, seed=1):
    white = np.random.default_rng(seed).normal(size=(voxels, 220))
    return signal.lfilter([1], [1, -correlation], white)[:, 100:]


@pytest.mark.parametrize(("ours", "theirs", "close"), [("white", "ols", 1e-6), ("ar1", "ar1", 0.15)])
def test_the_fit_agrees_with_nilearn(ours, theirs, close):
    """nilearn's AR(1) coefficient is each voxel's own and not corrected for bias, so those t differ a little."""
    data = 100 + noise(300, 0.3) + DESIGN.matrix[:, 0]
    contrast = compute_contrast(*run_glm(data.T, DESIGN.matrix, theirs), np.eye(DESIGN.matrix.shape[1])[0], "t")
    fit = fit_glm(data, DESIGN, ours)
    for result, expected in (
        (fit.t("a"), contrast.stat()),
        (fit.z("a"), contrast.z_score()),
        (fit.effect("a"), contrast.effect_size()),
    ):
        assert nrmse(result, np.ravel(expected)) < close


def test_drift_is_that_of_nilearn():
    theirs = make_first_level_design_matrix(TIMES, high_pass=1 / 128).to_numpy()
    np.testing.assert_allclose(DESIGN.matrix[:, 2:], theirs, atol=1e-9)


def test_frames_in_pieces_give_generalised_least_squares():
    data = 50 + noise(5, 0.4)
    model = Glm(DESIGN)
    for piece in np.split(data, [1, 50], axis=1):
        model.add(piece)
    fit = model.fit(correlation=0.4)
    white = np.linalg.inv(np.linalg.cholesky(0.4 ** np.abs(np.subtract.outer(range(120), range(120)))))
    x = white @ DESIGN.matrix
    beta, left = np.linalg.lstsq(x, white @ data.T)[:2]
    np.testing.assert_allclose(fit.t("b"), beta[1] / np.sqrt(left / fit.dof * np.linalg.inv(x.T @ x)[1, 1]), rtol=1e-6)


@pytest.mark.parametrize("basis", ["canonical", "fir"])
@pytest.mark.parametrize(
    ("model", "correlation", "kind"),
    [("white", 0, float), ("ar1", 0, float), ("ar1", 0.5, float), ("ar1", 0.3, complex)],
)
def test_the_false_positive_rate_is_the_chosen_level(basis, model, correlation, kind):
    data = 40 + noise(20_000, correlation)
    if kind is complex:
        data = (data + 3j * noise(20_000, seed=2)) * np.exp(2.04j)
    z = fit_glm(data, design_matrix(TIMES, {"b": STIMULI["b"]}, basis=basis, fir_window=(0, 16)), model).z("b")
    for alpha in (0.05, 0.005):
        assert np.mean(z > z_threshold(z, alpha, "none")) == pytest.approx(alpha, abs=3.5 * np.sqrt(alpha / len(z)))


def test_fir_recovers_a_response_to_onsets_between_frames():
    times, events = np.arange(3000) * 0.1, Events.jittered(0.5, 2, 7, 300, np.random.default_rng(3))
    design = design_matrix(times, {"a": events}, basis="fir", fir_window=(-2, 32), fir_step=0.2)
    fit = fit_glm(10 + events.response(times)[None], design, "white")
    # Straight lines between lags 0.2 s apart err by 0.2% of the peak.
    np.testing.assert_allclose(fit.beta[design.of("a"), 0], Events([0], 0.5).response(design.lags), atol=5e-4)


def test_physiological_regressors_remove_aliased_cycles():
    heart, breath = Physiology().cycles()
    clock = np.arange(0, 250, 0.005)
    traces = {"cardiac": Trace(heart(clock), 0.005), "respiratory": Trace(breath(clock), 0.005)}
    data = 100 + (heart(TIMES + 3) + breath(TIMES + 3))[None]
    design = design_matrix(TIMES, STIMULI, traces=traces, trace_offset=3)
    assert fit_glm(data, design).noise < 0.05 * fit_glm(data, DESIGN).noise


def test_percent_change_cnr_and_tsnr():
    data = 200 + 3 * DESIGN.matrix[:, 0] + 2 * noise(4000)
    fit = fit_glm(data, DESIGN)
    assert (fit.percent_change("a").mean(), fit.cnr("a").mean(), fit.tsnr.mean()) == pytest.approx(
        (1.5, 1.5, 100.7), rel=0.015
    )
    assert tsnr(200 + 0.1 * TIMES - 12 + 2 * noise(4000)).mean() == pytest.approx(100, rel=0.015)


def test_z_stays_finite_and_ordered():
    z = z_of_t(np.array([-1e9, -3, 0, 3, 50, 1e3, 1e9]), 5000)
    assert np.isfinite(z).all()
    assert np.all(np.diff(z) > 0)
    assert z[3] == pytest.approx(3, abs=0.01)


def test_a_design_that_cannot_be_fitted_is_refused():
    with pytest.raises(InputError, match="cannot be told apart"):
        Glm(design_matrix(TIMES, {"late": Events([900])}))


def test_roc_area_is_the_mann_whitney_statistic():
    rng = np.random.default_rng(0)
    active = rng.random(500) < 0.2
    scores = np.round(rng.normal(size=500) + active, 1)
    pairs = active.sum() * (~active).sum()
    assert roc_area(scores, active) == pytest.approx(
        stats.mannwhitneyu(scores[active], scores[~active]).statistic / pairs
    )


def test_width_ghost_and_leakage():
    assert fwhm(np.exp(-((np.arange(200) - 80.3) ** 2) / 2 / 9**2)) == pytest.approx(2.3548 * 9, rel=2e-3)
    image = np.zeros((4, 32))
    image[:, 12:19] = 2
    assert ghost_ratio(image + 0.07 * np.roll(image, 16, 1), image > 0) == pytest.approx(0.07)
    np.testing.assert_allclose(slice_leakage(np.ones((2, 2, 3)) * [0.1, 1j, 0], 1), [0.01, 1, 0])


def test_the_analytic_g_factor_agrees_with_replicas():
    rng = np.random.default_rng(0)
    maps = (rng.normal(size=(4, 2, 6, 1, 2)) @ [1, 1j]).astype(np.complex64)

    def image(step):
        operator = CartesianSense(maps, (np.arange(6) % step == 0)[:, None])
        return lambda rng: least_squares(operator, rng.normal(size=(*maps.shape, 2)) @ [1, 1j], 0, 14)

    # 400 complex replicas of each give a standard error of 3.5%.
    np.testing.assert_allclose(replica_g_factor(image(2), image(1), 2, 400, rng), g_factor(maps, 2), rtol=0.13)
