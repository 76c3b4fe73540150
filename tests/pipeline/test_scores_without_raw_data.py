"""Sweeps and comparisons read a simulation as it is made, where that is quick."""

import pytest

from spinloop import run
from spinloop.pipeline import Experiment, runner

pytestmark = pytest.mark.filterwarnings("ignore::spinloop.InputWarning")


def experiment(phantom, frames):
    settings = {"matrix": 16, "slices": 2, "thickness": 0.008, "frames": frames, "fat_saturation": False}
    return Experiment(
        sequence={"protocol": "epi", "settings": settings},
        subject={"phantom": phantom, "voxel_size": 0.004, "field_gradient": False},
        simulation={"tolerance": 0.03},
        coils="head8",
    )


def test_a_still_head_gets_the_scores_of_a_run_without_any_file(tmp_path, monkeypatch):
    monkeypatch.setattr("spinloop.simulator.scan.CHUNK_BYTES", 2**18)
    stored = run(experiment("brain-fmri", 40), tmp_path / "run")
    monkeypatch.delattr(runner, "write_mrd")
    streamed = runner.score(experiment("brain-fmri", 40))
    for key in ("reconstruction_error", "nrmse", "tsnr", "simulation_error", "tolerance"):
        assert streamed[key] == pytest.approx(stored[key], rel=1e-5)


@pytest.mark.long
def test_a_head_that_keeps_moving_is_simulated_only_once(monkeypatch):
    written, write = [], runner.write_mrd
    monkeypatch.setattr(runner, "write_mrd", lambda *arguments: written.append(write(*arguments)))
    runner.score(experiment("person-moving", 6))
    assert len(written) == 1
