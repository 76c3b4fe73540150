import gc
import os
import shlex
import sys

import pytest
from hypothesis import Phase, settings
from matplotlib.figure import Figure

from spinloop.cli import main, progress
from spinloop.report.page import Page

settings.register_profile(
    "quick", derandomize=True, deadline=None, max_examples=25, database=None, phases=[Phase.explicit, Phase.generate]
)
settings.load_profile("quick")


def pytest_configure(config):
    """Workers inherit this. Each has a core, on which more threads would only wait for each other."""
    if config.getoption("numprocesses", None):
        for variable in ("SPINLOOP_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
            os.environ.setdefault(variable, "1")


def pytest_collection_finish():
    """The modules' objects all stay, and a search for garbage among them takes a fifth of a second each time."""
    gc.freeze()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """In CI a skipped test is a failure, so that missing data or tools cannot hide one."""
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"Skipped in CI: {report.longrepr}"
    return report


DRAWING = ("test_report", "test_docs", "test_studies", "test_predict", "test_fair_scores")


@pytest.fixture(autouse=True)
def unrendered_reports(request, monkeypatch):
    """Rendering is a third of a small run. So reports build their figures in all tests, and render them in a few."""
    if request.path.stem not in DRAWING:
        figure = Page.figure
        monkeypatch.setattr(Page, "figure", lambda page, _, caption: figure(page, Figure((0.1, 0.1)), caption))


@pytest.fixture
def spinloop(monkeypatch, tmp_path, capsys):
    """Runs a command line in a scratch folder, expects this exit status, and returns what it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SPINLOOP_DEBUG", "1")
    monkeypatch.setattr(progress, "EVERY", 1e4)

    def call(line, status=0):
        monkeypatch.setattr(sys, "argv", ["spinloop", *shlex.split(line)])
        with pytest.raises(SystemExit) as stop:
            main()
        said = capsys.readouterr()
        assert stop.value.code == status, said.err
        return said.out + said.err

    return call
