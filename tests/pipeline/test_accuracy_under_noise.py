"""Without a given tolerance, the simulator's error follows the noise and cannot be seen beside it."""

import numpy as np
import pytest

from spinloop.experiment.acquisition import set_up
from spinloop.pipeline import Experiment
from spinloop.pipeline.runner import score
from spinloop.recon import reconstruct

pytestmark = pytest.mark.filterwarnings("ignore::spinloop.InputWarning")
SLICES = {"matrix": 24, "fov": 0.216, "thickness": 0.009, "fat_saturation": False}
SCANS = {
    "epi": SLICES | {"slices": 2, "centre": (0, 0, 0.05)},
    "sms": SLICES | {"slices": 4, "gap": 0.018, "centre": (0, 0, 0.013), "multiband": 4, "shift": "caipi", "tr": 1.0},
}
NOISE = {"epi": 250, "sms": 50}
"""Voxels this large need so many times the real noise to have the SNR of small ones."""


def experiment(protocol, frames, seed=0, tolerance=None):
    return Experiment(
        sequence={"protocol": protocol, "settings": SCANS[protocol] | {"frames": frames}},
        subject={"phantom": "brain-fmri", "voxel_size": 0.0045},
        simulation={"noise": NOISE[protocol], "tolerance": tolerance},
        coils="head32",
        seed=seed,
    )


def rms(values):
    return np.sqrt(np.mean(values**2))


@pytest.mark.parametrize("protocol", ["epi", pytest.param("sms", marks=pytest.mark.long)])
def test_the_error_in_the_image_is_under_a_tenth_of_the_noise(protocol, tmp_path):
    raws = [set_up(experiment(protocol, 6, *own), tmp_path).scan() for own in ((0, None), (0, 5e-4), (1, None))]
    usual, exact, other_noise = (np.abs(reconstruct(raw).data) for raw in raws)
    head = exact.mean(axis=3) > 0.25 * np.percentile(exact, 99)
    noise = rms((usual - other_noise)[head]) / np.sqrt(2)
    assert float(raws[0].notes["tolerance"]) > 3e-3
    assert rms((usual - exact)[head]) < 0.1 * noise


@pytest.mark.long
def test_no_score_moves_beyond_its_scatter_between_seeds():
    def numbers(*options):
        found = score(experiment("sms", 60, *options))
        motor = found["activation"]["motor"]
        of_image = [found[key] for key in ("reconstruction_error", "nrmse", "ssim", "tsnr")]
        return of_image + [motor[key] for key in ("region_z", "peak_z", "roc_area", "percent_change")]

    usual = np.array([numbers(seed) for seed in range(4)])
    np.testing.assert_array_less(np.abs(usual[0] - numbers(0, 1e-3)), usual.std(axis=0, ddof=1))
