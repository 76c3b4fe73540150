"""The manual and the notebooks against the package."""

import ast
import json
import re
from importlib import import_module
from pathlib import Path
from unittest.mock import patch

import matplotlib
import pytest
from matplotlib import pyplot

from spinloop import InputError, design, simulate
from spinloop.formats import write_mrd
from spinloop.phantoms import head8
from spinloop.pipeline import read_experiment
from spinloop.pipeline.sweeping import Sweep
from spinloop.recon.registry import METHODS
from spinloop.sequences import load_scanner
from spinloop.sequences.registry import PROTOCOLS, register_protocol
from tests.foreign_sequences import smooth
from tests.helpers import error

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def example(page, language):
    return re.search(f"```{language}\n(.*?)```", (ROOT / page).read_text(), re.S)[1]


def assert_public(code):
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("spinloop"):
            assert {alias.name for alias in node.names} <= set(import_module(node.module).__all__)


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_the_notebook_reaches_its_result(path):
    code = ["".join(cell["source"]) for cell in json.loads(path.read_text())["cells"] if cell["cell_type"] == "code"]
    assert "assert " in code[-1]
    assert_public("\n".join(code))
    matplotlib.use("agg")
    with patch.dict(PROTOCOLS), patch.dict(METHODS):
        exec("\n".join(code), {"__name__": "__main__"})
    pyplot.close("all")


def test_a_built_in_cannot_be_replaced():
    with pytest.raises(InputError, match="name of a built-in"):
        register_protocol(type("Mine", (PROTOCOLS["epi"],), {}))


def test_the_examples_work(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(example("README.md", "python"), names)
    assert names["image"].data.shape == (64, 64, 1)
    for page in ("experiments", "sweeps", "scanners"):
        Path(f"{page}.toml").write_text(example(f"docs/{page}.md", "toml"))
    experiment = read_experiment("experiments.toml")
    experiment.save("again.toml")
    assert read_experiment("again.toml") == experiment
    points = Sweep("sweeps.toml", "out").points
    assert [point.experiment.subject.activation[0].delta_r2_star for point in points[::3]] == [-0.3, -0.7] * 2
    assert len(load_scanner("scanners.toml").forbidden_bands) == 2


def test_the_examples_of_reconstruction_work(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    raw = simulate(design("gre", matrix=24, fov=0.2, echoes=2, dummies=0, fat_saturation=False), smooth(), head8())
    write_mrd(raw, "multi_echo.h5"), write_mrd(raw, "raw.h5")
    names = {}
    for code in re.findall("```python\n(.*?)```", (ROOT / "docs/reconstruction.md").read_text(), re.S):
        assert_public(code)
        exec(code, names)
    assert error(abs(names["image"]), names["found"].echoes[0].data) < 0.02


def test_the_api_page_lists_every_public_name():
    sections = re.findall(r"## (\S+)\n(.*?)(?=\n## |\Z)", (ROOT / "docs/api.md").read_text(), re.S)
    listed = {package: set(re.findall(r"`(\w+)`", text)) for package, text in sections}
    files = [file for file in ROOT.glob("spinloop/**/*.py") if "__all__" in file.read_text()]
    packages = [".".join(file.parent.relative_to(ROOT).parts) for file in files]
    assert listed == {package: set(import_module(package).__all__) for package in packages}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere_and_examples_are_public(page):
    assert all((page.parent / link).exists() for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()))
    for code in re.findall("```python\n(.*?)```", page.read_text(), re.S):
        assert_public(code)
