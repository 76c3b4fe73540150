"""The two promises: released programs keep working, and what a release stored still opens."""

import csv
import inspect
import json
import shutil
from importlib import import_module

import numpy as np
import pytest

from spinloop import reconstruct, sweep
from spinloop.formats import read_nifti, read_raw
from spinloop.pipeline import read_experiment
from tests.helpers import DATA, error

RELEASED = DATA.parent / "released"
RELEASES = ["c001fb5"]
RUNS = ["epi", "es-ini", "sms"]

pytestmark = [
    pytest.mark.skipif(not RELEASED.is_dir(), reason="the released files are not in ../shared/released"),
    pytest.mark.parametrize("release", RELEASES),
]


def parameters(thing):
    if hasattr(thing, "model_fields"):
        return list(thing.model_fields)
    return list(inspect.signature(thing).parameters)


def test_released_names_keep_their_parameters(release):
    """New parameters may follow the old ones, or be keywords, if they have a default."""
    for package, names in json.loads((RELEASED / release / "api.json").read_text()).items():
        module = import_module(package)
        assert set(names) <= set(module.__all__)
        for name, old in names.items():
            thing = getattr(module, name)
            if not old:
                continue
            assert [own for own in parameters(thing) if own in old] == old, name
            if hasattr(thing, "model_fields"):
                assert not any(field.is_required() for key, field in thing.model_fields.items() if key not in old)
                continue
            new = list(inspect.signature(thing).parameters.values())
            for place, own in enumerate(new):
                if own.name not in old:
                    assert own.default is not own.empty, (name, own.name)
                    assert own.kind == own.KEYWORD_ONLY or place >= len(old), (name, own.name)


@pytest.mark.parametrize("run", RUNS)
def test_stored_raw_data_opens_whole_and_gives_its_image(release, run):
    folder = RELEASED / release / run
    raw, stored = read_raw(folder / "raw.h5"), read_nifti(folder / "image.nii.gz")
    np.testing.assert_array_equal(raw.samples[:, ::97], np.load(folder / "samples.npy"))
    recon = read_experiment(folder / "experiment.toml").reconstruction
    image = reconstruct(raw, recon.method, **recon.settings)
    assert image.data.shape == stored.data.shape
    assert image.frame_time == pytest.approx(stored.frame_time)
    np.testing.assert_allclose(image.affine, stored.affine, atol=1e-5)
    assert error(image.data, stored.data) < 0.01


@pytest.mark.parametrize("run", RUNS)
def test_a_stored_experiment_is_written_back_with_all_it_said(release, run, tmp_path):
    experiment = read_experiment(RELEASED / release / run / "experiment.toml")
    experiment.save(tmp_path / "again.toml")
    assert read_experiment(tmp_path / "again.toml") == experiment


def test_a_stored_sweep_resumes_with_nothing_left_to_do(release, tmp_path):
    shutil.copytree(RELEASED / release / "sweep", tmp_path / "sweep", copy_function=shutil.copyfile)
    for folder in (tmp_path / "sweep", tmp_path / "sweep" / "points"):
        folder.chmod(0o755)
    points = {file.name: file.read_bytes() for file in (tmp_path / "sweep" / "points").iterdir()}
    sweep(RELEASED / release / "sweep.toml", tmp_path / "sweep")
    assert {file.name: file.read_bytes() for file in (tmp_path / "sweep" / "points").iterdir()} == points
    old, new = (
        list(csv.DictReader((folder / "sweep" / "results.csv").read_text().splitlines()))
        for folder in (RELEASED / release, tmp_path)
    )
    assert [{key: row[key] for key in old[0]} for row in new] == old
