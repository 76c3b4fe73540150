import json
import re
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from spinloop import InputError, run
from spinloop.cli import main
from spinloop.pipeline import read_experiment

ROOT = Path(__file__).parents[1]
FILES = {
    "sequence.seq",
    "raw.h5",
    "image.nii.gz",
    "truth.nii.gz",
    "metrics.json",
    "report.html",
    "experiment.toml",
}


@pytest.fixture
def spinloop(monkeypatch, tmp_path, capsys):
    monkeypatch.chdir(tmp_path)

    def call(line, status=0):
        monkeypatch.setattr(sys, "argv", ["spinloop", *line.split()])
        with pytest.raises(SystemExit) as stop:
            main()
        said = capsys.readouterr()
        assert stop.value.code == status, said.err
        return said.out + said.err

    return call


def test_list(spinloop):
    assert {"gre", "epi", "brain-fmri", "head32", "siemens-trio"} <= set(spinloop("list").split())
    assert "Hz/pixel" in spinloop("list epi")


def test_the_default_gre_is_within_five_percent_of_the_truth(spinloop):
    spinloop("run gre -o out")
    image, truth = (nib.load(f"out/{name}.nii.gz") for name in ("image", "truth"))
    nrmse = np.linalg.norm(image.get_fdata() - truth.get_fdata()) / np.linalg.norm(truth.get_fdata())
    assert {file.name for file in Path("out").iterdir()} == FILES
    assert json.loads(Path("out/metrics.json").read_text())["nrmse"] == pytest.approx(nrmse, rel=1e-4)
    assert nrmse < 0.05
    assert nib.aff2axcodes(image.affine) == ("R", "A", "S")
    assert not re.search(r'(src|href)="(?!data:)', Path("out/report.html").read_text())


def test_the_steps_and_the_saved_experiment_repeat_a_run(spinloop):
    protocol, scan = (
        "epi --set matrix=24,21 --set slices=2 --set frames=2 --set te=min",
        "--phantom shepp-logan --noise 3 --seed 5",
    )
    spinloop(f"run {protocol} {scan} -o first")
    spinloop("run first/experiment.toml -o again")
    spinloop(f"design {protocol} -o a.seq")
    spinloop(f"simulate a.seq {scan} -o a.h5")
    spinloop("recon a.h5 -o a.nii.gz")
    first = nib.load("first/image.nii.gz")
    assert first.header.get_zooms()[3] == 2
    for other in ("again/image.nii.gz", "a.nii.gz"):
        np.testing.assert_allclose(nib.load(other).get_fdata(), first.get_fdata(), atol=1e-5)


def test_planted_activation_is_recovered(tmp_path):
    (tmp_path / "a.toml").write_text(
        '[sequence]\nprotocol = "epi"\nsettings = { matrix = 32, slices = 2, thickness = 0.008, frames = 80, tr = 1 }\n'
        '[subject]\nphantom = "brain-fmri"\n[simulation]\ntolerance = 0.003\n'
    )
    scores = run(tmp_path / "a.toml", tmp_path / "out")["activation"]
    visual = scores["visual"]
    assert visual["roc_area"] > 0.99
    assert visual["sensitivity"] > 0.9
    assert visual["percent_change"] == pytest.approx(visual["true_percent_change"], rel=0.15)
    assert 0.3 < visual["true_percent_change"] / (100 * 0.7 * 0.03) < 1  # Grey matter fills part of a voxel.
    assert scores["motor"]["active_voxels"] == 0  # These slices lie below it.
    z = nib.load(tmp_path / "out/z_visual.nii.gz")
    assert nib.affines.apply_affine(z.affine, np.argwhere(z.get_fdata() == z.get_fdata().max())[0])[1] < -55


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("design epj -o a.seq", "Did you mean 'epi'"),
        ("design epi --set frame=3 -o a.seq", "Did you mean 'frames'"),
        ("design epi --set te=30 -o a.seq", "'te' (s) is 30"),
        ("design epi --set te=0.005 -o a.seq", "the minimum is"),
        ("simulate absent.seq -o a.h5", "does not exist"),
        ("recon absent.h5 -o a.png", "End it in .nii.gz"),
        ("run gre --coils head9 -o out", "Did you mean 'head8'"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(spinloop, line, message):
    assert message in spinloop(line, status=2)
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[subject.physiology]\ncardiac_rat = 1", r"\[subject.physiology\].*Did you mean 'cardiac_rate'"),
        ("[subject.physiology]\ncardiac_rate = 70", r"'subject.physiology.cardiac_rate' \(Hz\) is 70.*12"),
        ("[imperfections]\ngradient_delay = [2, 0, 0]", "imperfections.gradient_delay: .*2e-6 for 2 µs"),
        ('[[subject.activation]]\nname = "a"\nregion = "visual"', "exactly one of blocks, jitter, events"),
    ],
)
def test_a_mistake_in_an_experiment_names_the_key(tmp_path, text, message):
    (tmp_path / "a.toml").write_text(f'[sequence]\nprotocol = "epi"\n{text}\n')
    with pytest.raises(InputError, match=message):
        read_experiment(tmp_path / "a.toml")


def test_the_examples_in_the_docs_work(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)[1], names)
    assert names["image"].data.shape == (64, 64, 1)
    Path("a.toml").write_text(re.search(r"```toml\n(.*?)```", (ROOT / "docs/experiments.md").read_text(), re.S)[1])
    experiment = read_experiment("a.toml")
    experiment.save("b.toml")
    assert read_experiment("b.toml") == experiment
