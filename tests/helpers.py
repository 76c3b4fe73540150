"""Objects and measures that many tests share."""

from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

from spinloop.phantoms import Phantom, head8
from spinloop.simulator.pathway.encoding.points import Points

DATA = Path(__file__).parents[2] / "shared" / "data"
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the public test data is not in ../shared/data")


def public_files(pattern):
    """The matching files as test cases; one skipped case if there are none."""
    files = sorted(DATA.glob(pattern))
    return [pytest.param(file, id=f"{file.parent.name}/{file.name}") for file in files] or [None]


def error(result, reference):
    """The relative L2 error."""
    return np.linalg.norm(np.ravel(result) - np.ravel(reference)) / np.linalg.norm(reference)


def random_phantom(shape=(5, 4, 3), voxel_size=(0.004, 0.005, 0.002), seed=0, **maps):
    rng = np.random.default_rng(seed)
    ranges = {
        "pd": (0.3, 1),
        "t1": (0.3, 2),
        "t2": (0.03, 0.2),
        "off_resonance": (-120, 80),
        "b1": (0.75, 1.2),
    }
    return Phantom.from_maps(voxel_size, **{name: rng.uniform(*span, shape) for name, span in ranges.items()} | maps)


def encoded_head(shape, losses=1):
    """Points with off-resonance, R2, R2′, diffusion and some more `losses`, and two images of them."""
    rng, size = np.random.default_rng(3), np.array([0.003, 0.003, 0.004])
    position = (np.indices(shape).reshape(3, -1).T - 7) * size
    count = len(position)
    rates = rng.uniform(5, 40, (2, count)), np.zeros(count), rng.normal(size=(losses, count))
    features = np.vstack([position.T, rng.uniform(-100, 80, count), *rates])
    images = (rng.normal(size=(2, count, 2)) @ [1, 1j]).astype(np.complex64)
    return Points.of(features, 4, size, head8().sensitivities(position), np.arange(count)), images


def random_coils(shape, count=2, seed=1):
    return np.random.default_rng(seed).normal(size=(count, *shape, 2)) @ [1, 1j]


SIEMENS_TO_RAS = np.array([-1, 1, -1])
"""The axes of a file on a Siemens console point to the patient's left, front and feet."""

sweeping = import_module("spinloop.pipeline.sweep")
"""The module, whose name in its package is taken by its function."""
