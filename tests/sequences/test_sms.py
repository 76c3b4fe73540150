"""What the multiband sequence does to spins. Each spin has a coil of its own, and no reconstruction is used."""

import numpy as np
import pytest
from scipy import linalg

from spinloop import InputError, design, simulate
from spinloop.analysis import fwhm
from spinloop.data.events import GAMMA
from spinloop.formats.pulseq import as_timeline
from spinloop.kspace.record import KSpace
from spinloop.phantoms import Spins

SIZE, FOV = 16, 0.16
SMALL = {"matrix": SIZE, "fov": FOV, "acceleration": 1, "dummies": 0, "calibration": 0, "fat_saturation": False}
SMALL |= {"te": None, "tr": 2, "bandwidth": 1200}


def shots(timeline, positions):
    """k-space (volume and packet, spin, kx, ky), and the time from the pulse to the centre."""
    raw = simulate(timeline, Spins(np.array(positions, float), t1=0.2, t2=0.2), np.eye(len(positions)))
    spaces = []
    for adcs in KSpace(timeline).images:
        lines = raw.read(adcs).reshape(len(positions), len(adcs), -1).copy()
        backward = timeline.label("REV")[adcs] > 0
        lines[:, backward] = lines[:, backward, ::-1]
        spaces.append(lines.swapaxes(1, 2))
    return np.array(spaces), float(timeline.definitions["TE"])


def on_axis(z):
    return np.column_stack([0 * z, 0 * z, z])


@pytest.mark.parametrize(("bands", "flip"), [(2, 90), (4, 50), (3, 30), (8, 60)])
def test_each_band_has_its_place_thickness_flip_and_sign(bands, flip):
    timeline = design(
        "sms",
        **SMALL,
        slices=bands,
        multiband=bands,
        thickness=0.004,
        gap=0.012,
        shift="none",
        frames=bands,
        flip_deg=flip,
    )
    offsets, places = np.linspace(-0.008, 0.008, 81), (np.arange(bands) - (bands - 1) / 2) * 0.016
    k, te = shots(timeline, on_axis(np.add.outer(places, offsets).ravel()))
    profiles = k[:, :, k.shape[2] // 2, SIZE // 2].reshape(bands, bands, -1) * np.exp(te / 0.2)
    power = np.abs(profiles) ** 2
    np.testing.assert_allclose(power @ offsets / power.sum(axis=2), 0, atol=1e-4)
    np.testing.assert_allclose(fwhm(profiles) * 2e-4, 0.004, rtol=0.15)  # At 90° the sine widens the profile.
    np.testing.assert_allclose(np.abs(profiles[..., 40]), np.sin(np.radians(flip)), rtol=0.03)
    assert np.abs(profiles[..., [0, -1]]).max() < 0.02
    signs = linalg.dft(3) if bands == 3 else linalg.hadamard(bands)
    np.testing.assert_allclose(profiles[..., 40] / profiles[0, :, 40], signs, atol=0.1)


@pytest.mark.parametrize(
    ("settings", "step"),
    [
        ({"shift": "none"}, (0, 0)),
        ({"shift": "caipi"}, (0, FOV / 4)),
        ({"shift": "caipi", "shift_fraction": -0.3, "cycle": True}, (0, -0.3 * FOV)),
        ({"shift": "vat", "tilt": 1.5}, (0.018, 0)),
        ({"shift": "caipivat", "tilt": -0.5, "cycle": True}, (-0.006, FOV / 4)),
    ],
)
def test_each_slice_moves_by_the_designed_amount(settings, step):
    timeline = design("sms", **SMALL, **settings, slices=4, multiband=4, thickness=0.003, gap=0.009, frames=3)
    k, _ = shots(timeline, on_axis((np.arange(4) - 1.5) * 0.012))
    turns = np.arange(3)[:, None] * settings.get("cycle", False) + np.arange(4)
    along_x = np.angle(np.sum(k[:, :, 1:] * k[:, :, :-1].conj(), axis=(2, 3))) * k.shape[2] / SIZE
    along_y = np.sum(k[..., 1:] * k[..., :-1].conj(), axis=(2, 3))
    np.testing.assert_allclose(-along_x / (2 * np.pi) * FOV, (turns - 1.5) * step[0], atol=1e-4)
    np.testing.assert_allclose(np.angle(along_y * np.exp(2j * np.pi * turns * step[1] / FOV)), 0, atol=5e-3)


def test_vat_weights_kx_by_the_transform_of_the_slice_profile():
    z, tilt = np.linspace(-0.004, 0.016, 101), 2.0
    settings = SMALL | {"slices": 2, "thickness": 0.006, "gap": 0.006, "frames": 1, "flip_deg": 20, "shift": "vat"}
    flat, tilted = (shots(design("sms", **settings, tilt=own), on_axis(z[20:]))[0][0] for own in (0, tilt))
    kx = (np.arange(flat.shape[1]) + 0.5 - flat.shape[1] / 2) / flat.shape[1] * SIZE / FOV
    measured, profile = np.abs(tilted[:, :, SIZE // 2].sum(axis=0)), flat[:, flat.shape[1] // 2, SIZE // 2]
    expected = np.abs(np.exp(-2j * np.pi * tilt * np.outer(kx, z[20:])) @ profile)
    np.testing.assert_allclose(measured / measured.max(), expected / expected.max(), atol=0.01)
    assert measured[0] / measured.max() < np.sinc(kx[0] * tilt * 0.006)  # A box as thick as the slice blurs less.


def peak_and_length(timeline):
    strongest = max(timeline.rf_events, key=lambda rf: rf.amplitude * np.abs(rf.shape.values).max())
    return strongest.amplitude * np.abs(strongest.shape.values).max() / GAMMA, strongest.shape.edges[-1]


def test_peak_b1_is_held_by_phases_or_else_by_stretching():
    (quiet, short), (signed, long) = (
        peak_and_length(design("sms", **SMALL, multiband=8, frames=8, hadamard=own)) for own in ("none", "both")
    )
    assert max(quiet, signed) <= 20e-6
    assert signed > 19.8e-6
    assert long > 2 * short


def test_the_whole_brain_preset_survives_its_file(tmp_path):
    design("sms", preset="whole-brain", frames=2, dummies=0).save(tmp_path / "a.seq")
    layout = KSpace(as_timeline(tmp_path / "a.seq"))
    assert layout.frame_time == pytest.approx(0.8)
    assert len(layout.packets) == 10
    np.testing.assert_allclose(
        np.unique(layout.slices.position[layout.reference].round(6)), (np.arange(60) - 29.5) * 0.0024, atol=2e-6
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"slices": 9, "multiband": 4}, "nearest is 8"), ({"matrix": 30}, "multiple of 4"), ({"tr": 0.1}, "TR")],
)
def test_impossible_protocols_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        design("sms", **settings)
