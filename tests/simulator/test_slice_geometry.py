"""Slices that lie otherwise than the phantom's layers, or are far thinner."""

from dataclasses import replace

import numpy as np
import pytest

from spinloop import design, simulate
from spinloop.phantoms import person
from tests.helpers import error, random_phantom
from tests.sequences_for_tests import adc, sequence, sinc


@pytest.mark.parametrize(("thickness", "tilt"), [(0.006, (8, 0, 0)), (0.003, (5, 4, 0))])
def test_a_slightly_tilted_slice_is_not_lost_where_it_crosses_a_layer(thickness, tilt):
    options = {"tr": 2.0, "frames": 1, "dummies": 0, "fat_saturation": False}
    seq = design("epi", matrix=16, slices=3, thickness=thickness, rotation_deg=tilt, **options)
    phantom = random_phantom((3, 24, 7), (0.008, 0.008, 0.008))
    right = simulate(seq, phantom, spins_per_voxel=(5, 8, 32, 1)).samples
    assert error(simulate(seq, phantom, engine="pathway").samples, right) < 1e-3


def test_a_tilted_slice_that_reaches_only_one_face_of_a_slab_is_not_lost_there():
    options = {"tr": 1.0, "frames": 1, "dummies": 2, "flip_deg": 10}
    seq = design("epi", matrix=16, slices=2, thickness=0.003, rotation_deg=(0, 8, 20), **options)
    head = person(0.008, z_range=(-0.024, 0.024), slow_noise=False)
    assert error(simulate(seq, head).samples, simulate(seq, head, tolerance=2e-4).samples) < 1e-3


def test_a_slice_far_thinner_than_a_voxel_with_a_field_gradient():
    """Its profile takes over 64 polynomials."""
    pulse, gradient, rephaser = sinc(30, thickness=0.002, duration=3e-3)
    seq = sequence((pulse, gradient), rephaser, adc(8, 1e-3))
    phantom = replace(random_phantom((1, 1, 1), (0.004, 0.004, 0.04)), field_gradient=np.full((1, 1, 1, 3), 500.0))
    right = simulate(seq, phantom, spins_per_voxel=(3, 3, 300, 1)).samples
    assert error(simulate(seq, phantom, engine="pathway").samples, right) < 1e-3
