"""GRAPPA, SENSE, the sparse priors, field maps, partial Fourier and multi-echo, on known objects."""

from dataclasses import replace
from functools import reduce

import numpy as np
import pytest

from spinloop import InputError, InputWarning, design, reconstruct, simulate
from spinloop.formats import Image, write_mrd
from spinloop.phantoms import Phantom, Spins, head8, shepp_logan
from spinloop.recon import field_map, reconstruct_echoes
from spinloop.simulator import Imperfections
from tests.foreign_sequences import (
    ALL,
    CENTRE,
    EVEN,
    FOV,
    Builder,
    N,
    density,
    epi,
    flash,
    mistake,
    smooth,
    spirals,
)
from tests.helpers import error

GRE = {"fov": 0.2, "dummies": 0, "fat_saturation": False, "tr": 0.3}


def scan(builder, subject=None, **options):
    return simulate(builder.seq, subject or smooth(), head8(), tolerance=5e-3, **options)


@pytest.mark.parametrize("method", ["sense", "grappa"])
@pytest.mark.parametrize("matrix", [(32, 32), (31, 35)])
def test_twofold_acceleration_of_every_echo_is_unfolded(method, matrix):
    timeline = design("gre", **GRE, matrix=matrix, acceleration=2, calibration_lines=12, echoes=2)
    image = reconstruct(simulate(timeline, smooth(), head8()), method)
    assert max(mistake(image, echo) for echo in (0, 1)) < 0.02


def slab(builder, lines, partitions, shift=0):
    for partition in partitions:
        builder.excite(thickness=0.04)
        builder.train(list(lines), (partition + shift * (np.arange(len(lines)) % 2)) / 0.048)
        builder.rest(0.2)
    return builder


@pytest.mark.parametrize("method", ["sense", "grappa"])
def test_caipi_in_3d_gives_the_fully_sampled_image(method):
    new, subject = lambda: Builder((FOV, FOV, 0.048)), smooth(13, 0.004)
    full = reconstruct(scan(slab(new(), ALL, range(-4, 4)), subject))
    raw = scan(slab(new(), EVEN, range(-4, 4, 2), 1), subject, calibration=slab(new(), CENTRE, range(-4, 4)).seq)
    assert error(reconstruct(raw, method).data, full.data) < 0.05


OTHER_GRID = {"fov": (0.23, 0.26), "matrix": (22, 20), "thickness": 0.006, "centre": (0.01, -0.01, 0)}


@pytest.mark.parametrize("frames", [lambda: epi(1, EVEN), lambda: spirals(1, [0, 2], 4)])
@pytest.mark.parametrize(
    "calibration", [lambda: flash(Builder()).seq, lambda: spirals(1).seq, lambda: design("gre", **GRE | OTHER_GRID)]
)
def test_coil_maps_come_from_a_separate_scan_of_any_kind(frames, calibration, tmp_path):
    raw = scan(frames(), calibration=calibration())
    assert mistake(image := reconstruct(raw)) < 0.05
    write_mrd(raw, tmp_path / "both.h5")
    write_mrd(raw.calibration[0], tmp_path / "apart.h5")
    assert error(reconstruct(tmp_path / "both.h5").data, image.data) < 1e-5
    assert error(reconstruct(replace(raw, calibration=()), calibration=tmp_path / "apart.h5").data, image.data) < 1e-5


def test_a_scan_that_cannot_be_unfolded_asks_for_its_calibration():
    with pytest.raises(InputError, match="--calibration"):
        reconstruct(scan(epi(1, EVEN)))
    with pytest.raises(InputError, match=r"single-band scan.*--calibration"):
        reconstruct(scan(epi(1, ALL, [(-0.012, 0.012)]), smooth(19)))
    with pytest.raises(InputError, match="does not cover all slices"):
        reconstruct(scan(epi(1, EVEN), calibration=flash(Builder(), places=(0.02,)).seq))
    with pytest.warns(InputWarning, match=r"aliases.*--calibration"):
        reconstruct(scan(spirals(1, [0, 2], 4)))
    with pytest.warns(InputWarning, match="is not used"):
        reconstruct(scan(epi(1), calibration=flash(Builder()).seq))


def test_a_scan_without_blips_serves_as_calibration_of_the_ghost():
    errors = Imperfections(odd_even_phase=0.3, odd_even_slope=(3, 0, 0))
    raw = scan(epi(1, EVEN), imperfections=errors, calibration=[flash(Builder()).seq, epi(1, [0] * N).seq])
    assert mistake(reconstruct(raw)) < 0.03
    assert mistake(reconstruct(replace(raw, calibration=raw.calibration[:1]))) > 0.1


@pytest.mark.parametrize("method", ["l1-wavelet", "total-variation"])
@pytest.mark.parametrize("noise", [3, 15])
def test_a_sparse_prior_beats_sense_on_a_noisy_scan_at_fourfold_acceleration(method, noise):
    subject, size = shepp_logan(0.002, z_range=(-0.003, 0.003)), GRE | {"matrix": 64, "fov": 0.24}
    full = reconstruct(simulate(design("gre", **size), subject, head8(), tolerance=1e-2)).data
    raw = simulate(
        design("gre", **size, acceleration=4, calibration_lines=16), subject, head8(), noise=noise, tolerance=1e-2
    )
    assert error(reconstruct(raw, method).data, full) < 0.8 * error(reconstruct(raw, "sense").data, full)


SLOW = {"dwell": 4e-5}
OFF_RESONANT = {
    "epi": (lambda: epi(1, **SLOW), "auto"),
    "accelerated": (lambda: epi(1, EVEN, dwell=8e-5), "sense"),
    "grappa": (lambda: epi(1, EVEN, dwell=8e-5), "grappa"),
    "along the readout": (
        lambda: reduce(lambda builder, line: builder.shot([line], dwell=4e-4), ALL, Builder()),
        "auto",
    ),
    "spiral": (lambda: spirals(1), "auto"),
    "accelerated spiral": (lambda: spirals(1, [0, 2], 4), "sense"),
    "3D": (lambda: slab(Builder((FOV, FOV, 0.048)), ALL, range(-4, 4)), "auto"),
    "stack of spirals": (
        lambda: spirals(1, builder=Builder((FOV, FOV, 0.024)), kz=np.arange(-2, 2) / 0.024, thickness=0.02),
        "auto",
    ),
}


@pytest.mark.parametrize("kind", OFF_RESONANT)
def test_a_field_map_returns_a_spot_at_100_hz_to_its_place(kind, tmp_path):
    (make, method), place = OFF_RESONANT[kind], np.array([3 * FOV / N, -4 * FOV / N, 0])
    raw = scan(make(), Spins([place], t1=0.002, t2=0.03, off_resonance=100.0))
    if method != "auto":
        raw = replace(raw, calibration=(scan(flash(Builder())),))
    Image(np.full((3, 3, 3), 100.0), np.diag([0.1, 0.1, 0.1, 1]) - np.eye(4)[3] * [[0.1], [0.1], [0.1], [0]]).save(
        tmp_path / "b0.nii"
    )
    plain, corrected = (reconstruct(raw, method, **more) for more in ({}, {"field_map": str(tmp_path / "b0.nii")}))
    power = corrected.data**2
    assert (
        np.abs((np.tensordot(power, corrected.positions(), 3) / power.sum() - place) / corrected.voxel_size).max()
        < 0.25
    )
    assert corrected.at(place[None]) > 1.03 * plain.at(place[None])


def sloped():
    x, y, z = np.meshgrid(*smooth().axes, indexing="ij")
    return Phantom.from_maps(smooth().voxel_size, density(x, y, z), 0.02, 0.08, off_resonance=30 + 600 * y - 200 * x)


@pytest.mark.parametrize("lines", [ALL, sorted({*EVEN, *range(-6, 6)})])
def test_a_field_map_from_echoes_in_alternate_trs(lines):
    measured = field_map(scan(flash(Builder(), lines, te=(0, 0.002)), sloped()))
    x, y, _ = np.moveaxis(measured.positions(), -1, 0)
    assert np.abs(measured.data - (30 + 600 * y - 200 * x))[np.hypot(x, y) < 0.045].max() < 1.5


def test_a_field_map_given_as_calibration_undoes_the_distortion():
    raw = scan(epi(1, EVEN, dwell=8e-5), sloped(), calibration=flash(Builder(), ALL, te=(0, 0.002)).seq)
    assert mistake(reconstruct(raw)) < 0.05
    assert mistake(reconstruct(scan(epi(1, **SLOW), sloped()))) > 0.2


def sharp():
    x, y, z = np.meshgrid(*smooth(13, 0.004).axes, indexing="ij")
    return Phantom.from_maps(
        (0.004,) * 3,
        1.0 * (np.hypot(x - 0.01, y) < 0.07) + 2.0 * (abs(x) + abs(y) < 0.05) * (abs(z - 0.004) < 0.001),
        0.02,
        10,
    )


def partial(columns=ALL, lines=ALL, partitions=range(-6, 6), spiral=False):
    builder = Builder((FOV, FOV, 0.048))
    if spiral:
        return spirals(1, builder=builder, kz=np.array(partitions) / 0.048, thickness=0.04)
    for partition in partitions:
        builder.excite(thickness=0.04)
        builder.train(list(lines), partition / 0.048, columns=columns, bipolar=False)
        builder.rest(0.2)
    return builder


@pytest.mark.parametrize("method", ["rss", "sense"])
@pytest.mark.parametrize(
    "part",
    [
        {"columns": ALL[:17]},
        {"columns": ALL[7:]},
        {"lines": ALL[:17]},
        {"partitions": range(-6, 3)},
        {"partitions": range(-6, 3), "spiral": True},
    ],
)
def test_partial_fourier_along_any_axis(part, method):
    full = reconstruct(scan(partial(spiral="spiral" in part), sharp()), method).data
    raw = scan(partial(**part), sharp(), calibration=[partial().seq] * (method == "sense"))
    zero, homodyne = (error(reconstruct(raw, method, partial_fourier=name).data, full) for name in ("zero", "homodyne"))
    assert homodyne < 0.7 * zero  # What is left comes from the phase map, which has few lines.


def test_partial_fourier_says_when_it_has_nothing_to_do():
    with pytest.warns(InputWarning, match="no effect"):
        reconstruct(scan(epi(1)), partial_fourier="homodyne")


def test_echoes_give_t2_star_and_their_weighted_sum():
    x, y, z = np.meshgrid(*smooth().axes, indexing="ij")
    subject = Phantom.from_maps(smooth().voxel_size, density(x, y, z), 0.02, 0.08, t2_prime=1 / (15 + 100 * x))
    builder = Builder()
    for _ in range(2):
        builder.excite()
        for _ in range(3):
            builder.train(list(ALL), dwell=1.5e-5)
        builder.rest()
    found = reconstruct_echoes(scan(builder, subject))
    x, y, _ = np.moveaxis(found.t2_star.positions(), -1, 0)
    inner, t2_star = np.hypot(x, y) < 0.05, 1 / (1 / 0.08 + 15 + 100 * x)
    np.testing.assert_allclose(found.t2_star.data[inner], t2_star[inner], rtol=0.03)
    weights = found.te * np.exp(-found.te / t2_star[..., None])
    expected = sum(own.data * w[..., None] for own, w in zip(found.echoes, np.moveaxis(weights, -1, 0), strict=True))
    assert error(found.combined.data[inner], (expected / weights.sum(axis=-1)[..., None])[inner]) < 0.01
    assert found.combined.frame_time == found.echoes[2].frame_time > 0.5
    with pytest.raises(InputError, match="two or more gradient echoes"):
        reconstruct_echoes(scan(epi(2)))


def test_an_unknown_method_in_the_file_is_named():
    builder = epi(1)
    builder.seq.set_definition("Reconstruction", "sence")
    with pytest.warns(InputWarning, match="Did you mean 'sense'"):
        reconstruct(scan(builder))


@pytest.mark.parametrize("size", [15, 16, 17, 19, 21])
@pytest.mark.parametrize("ramps", [False, True])
def test_a_point_has_its_own_brightness_at_any_read_size(size, ramps):
    options = {"slices": 1, "frames": 1, "dummies": 0, "fat_saturation": False, "flip_deg": 90, "ramp_sampling": ramps}
    image = reconstruct(simulate(design("epi", matrix=(size, 16), **options), Spins([[0, 0, 0]], t1=99, t2=99)))
    assert image.data.max() * np.prod(image.voxel_size) * 1e9 == pytest.approx(1, abs=0.01)


def test_acceleration_with_partial_fourier_gives_the_zero_filled_image():
    options = GRE | {"matrix": 32, "partial_fourier": 0.75}
    full, fast = (
        reconstruct(simulate(design("gre", **options, **more), sharp(), head8(), tolerance=1e-2)).data
        for more in ({}, {"acceleration": 2, "calibration_lines": 12})
    )
    assert error(fast, full) < 0.03
