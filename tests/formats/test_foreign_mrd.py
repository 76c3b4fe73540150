"""ISMRMRD files of other programs."""

import subprocess
import sys

import h5py
import ismrmrd
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from spinloop import InputError, InputWarning, design, reconstruct, simulate
from spinloop.formats import read_nifti, read_raw, write_mrd
from spinloop.phantoms import Spins, head8
from tests.foreign_mrd import FOV, N, acquisition, brightest, encoding, line, lines, write
from tests.foreign_sequences import smooth, spirals
from tests.helpers import DATA, error, needs_data

POINT = (30, 20, 0)
SIEMENS = "<systemVendor>SIEMENS</systemVendor>"


def assert_point(image, point=POINT):
    np.testing.assert_allclose(brightest(image), point, atol=1e-2)
    assert np.sum(image.data**2) == pytest.approx(image.data.max() ** 2, rel=1e-4)


@settings(max_examples=8)
@given(st.integers(0, 999), st.sampled_from([1, -1]))
def test_a_point_in_an_oblique_stack_lands_where_it_is_and_stays_there_when_saved(tmp_path_factory, seed, hand):
    folder, axes = tmp_path_factory.mktemp("a"), Rotation.random(random_state=seed).as_matrix() * [[1], [1], [hand]]
    middle = np.array([12.0, -7, 25])
    point = middle + [30, -20, 6] @ axes
    rows = [
        one
        for number, depth in enumerate((6, -6, 0))
        for one in lines(point, position=middle + depth * axes[2], axes=axes, slice=number)
    ]
    raw = read_raw(write(folder / "a.h5", rows))
    write_mrd(raw, folder / "b.h5")
    assert_point(reconstruct(raw), point)
    assert_point(reconstruct(folder / "b.h5"), point)
    with h5py.File(folder / "b.h5", "a") as file:
        del file["dataset/spinloop"]
    assert_point(reconstruct(folder / "b.h5"), point)
    with pytest.raises(InputError, match="without its sequence"):
        raw.timeline.save(folder / "a.seq")


def test_a_slab_is_placed_by_its_middle(tmp_path):
    size, rows = np.array([FOV, FOV, 40]), []
    for y, z in np.ndindex(N, 4):
        counters = {"kspace_encode_step_1": y, "kspace_encode_step_2": z}
        rows.append(acquisition(line(y, z - 2), (35, 20, 50), (5, 0, 40), fov=size, **counters))
    assert_point(reconstruct(write(tmp_path / "a.h5", rows, encoding(matrix=(N, N, 4), fov=size))), (35, 20, 50))


def test_each_of_three_planes_gets_an_image(spinloop):
    planes = np.eye(3), [[0, 0, 1], [0, 1, 0], [-1, 0, 0]], [[1, 0, 0], [0, 0, 1], [0, -1, 0]]
    write(
        "a.h5", [one for n, axes in enumerate(planes) for one in lines(POINT, position=(30, 20, 0), axes=axes, slice=n)]
    )
    with pytest.raises(InputError, match=r"3 stacks.*stack=N"):
        reconstruct("a.h5")
    spinloop("recon a.h5 -o a.nii")
    for name, thin in (("a", 2), ("a_stack-1", 0), ("a_stack-2", 1)):
        assert_point(image := read_nifti(f"{name}.nii"))
        assert image.data.shape[thin] == 1
    assert "no number 3" in spinloop("recon a.h5 --stack 3 -o b.nii", 2)


def test_slices_that_follow_the_head_are_one_stack(tmp_path):
    rows = [one for n in range(3) for one in lines((30 + n, 20, 0), position=(n, 0, 0), repetition=n)]
    with pytest.warns(InputWarning, match="prospective motion"):
        image = reconstruct(write(tmp_path / "a.h5", rows))
    assert image.data.shape == (N, N, 1, 3)
    np.testing.assert_allclose(brightest(image), POINT, atol=1e-2)


@pytest.mark.parametrize(
    "extra",
    [
        *({"flags": [f"IS_{name}_DATA"]} for name in ("DUMMYSCAN", "HPFEEDBACK", "RTFEEDBACK", "NAVIGATION")),
        *({"flags": [f"IS_{name}"]} for name in ("PHASE_STABILIZATION", "PHASE_STABILIZATION_REFERENCE")),
        {"flags": ["IS_SURFACECOILCORRECTIONSCAN_DATA"]},
        {"encoding_space_ref": 1},
    ],
    ids=str,
)
def test_what_is_not_for_the_image_stays_out_of_it(extra, tmp_path):
    other = lines((-50, 0, 0), **extra)
    assert_point(reconstruct(write(tmp_path / "a.h5", other + lines(POINT) + other, encoding() * 2)))


def test_discarded_samples_stay_out_of_the_image(tmp_path):
    rows = []
    for number in range(N):
        cells = np.vstack([np.zeros((3, 2)), line(number), np.zeros((1, 2))])
        rows.append(acquisition(cells, POINT, kspace_encode_step_1=number, discard_pre=3, discard_post=1))
        rows[-1].center_sample = 3 + N // 2
    assert_point(reconstruct(write(tmp_path / "a.h5", rows)))


def test_siemens_phase_turns_the_other_way_and_its_high_gain_lines_are_kept(tmp_path):
    rows = lines(POINT, range(8)) + lines(POINT, range(8, N), flags=["IS_SURFACECOILCORRECTIONSCAN_DATA"])
    for one in rows:
        one.data[:] = one.data.conj()
    assert_point(reconstruct(write(tmp_path / "a.h5", rows, more=SIEMENS)))


@pytest.mark.parametrize("centre", [N // 2, N // 2 - 1])
def test_reversed_lines_are_turned(centre, tmp_path):
    rows = lines(POINT)
    for number in range(1, N, 2):
        rows[number] = acquisition(line(number)[::-1], POINT, flags=["IS_REVERSE"], kspace_encode_step_1=number)
        rows[number].center_sample = centre
    assert_point(reconstruct(write(tmp_path / "a.h5", rows, encoding("epi")), ghost_correction=False))


def test_the_last_dataset_is_read_unless_another_is_named(tmp_path):
    path = write(
        tmp_path / "a.h5", lines((0, 0, 0)), more="<protocolName>AdjCoilSens</protocolName>", group="dataset_1"
    )
    write(path, lines((-10, 0, 0)), group="dataset_9")
    assert_point(reconstruct(path), (-10, 0, 0))
    write(path, lines(POINT), group="dataset_10")
    with pytest.warns(InputWarning, match="dataset_9, dataset_10. The last"):
        assert_point(reconstruct(path))
    assert_point(reconstruct(read_raw(path, dataset="dataset_9")), (-10, 0, 0))
    with pytest.raises(InputError, match="Did you mean 'dataset_9'"):
        read_raw(path, dataset="dataset9")


@pytest.mark.parametrize("unit", [1, 1 / N, 1e3 / FOV, 2 * np.pi / N, 1e-5], ids=["cells", "0.5", "1/m", "rad", "none"])
def test_a_stored_trajectory_needs_no_sequence(unit, tmp_path):
    axes, rows = Rotation.from_euler("xz", [20, 40], degrees=True).as_matrix(), []
    point = np.array([30, 20, 0]) @ axes
    for number, angle in enumerate(np.linspace(0, np.pi, 2 * N, endpoint=False)):
        cells = np.outer(np.arange(-N, N) / 2, [np.cos(angle), np.sin(angle)])
        weights = np.column_stack([cells * unit, np.abs(cells[:, 0])])
        rows.append(acquisition(cells, point, axes=axes, stored=weights, kspace_encode_step_1=number))
    path = write(tmp_path / "a.h5", rows, encoding("radial"))
    if unit == 1e-5:
        with pytest.raises(InputError, match="none of the usual units"):
            read_raw(path)
    else:
        np.testing.assert_allclose(brightest(reconstruct(path)), point, atol=1e-2)


def without_extras(raw, path, trajectory=True):
    write_mrd(raw, path)
    with h5py.File(path, "a") as file:
        del file["dataset/spinloop"]
        if not trajectory:
            rows = file["dataset/data"][:]
            rows["head"]["trajectory_dimensions"] = 0
            rows["traj"] = [np.zeros(0, np.float32) for _ in range(len(rows))]
            file["dataset/data"][:] = rows
    return path


@pytest.mark.parametrize(
    ("kind", "trajectory"), [("gre", True), ("gre", False), ("epi", True), ("epi", False), ("spiral", True)]
)
def test_our_file_gives_its_image_by_the_standard_alone(kind, trajectory, tmp_path):
    usual = {"matrix": 24, "fov": 0.2, "dummies": 0, "fat_saturation": False}
    own = {"acceleration": 2, "calibration_lines": 12, "partial_fourier": 0.75} if kind == "gre" else {"slices": 2}
    raw = simulate(spirals().seq if kind == "spiral" else design(kind, **usual, **own), smooth(), head8())
    ours, theirs = reconstruct(raw), reconstruct(without_extras(raw, tmp_path / "a.h5", trajectory))
    np.testing.assert_allclose(theirs.affine, ours.affine, atol=1e-6)
    assert error(theirs.data, ours.data) < 0.01


def test_the_scanner_s_own_scans_before_a_sequence_are_passed_over(tmp_path):
    raw = simulate(design("gre", matrix=16, dummies=0), Spins([[0.01, 0, 0]]), noise=0.1)
    write_mrd(raw, tmp_path / "own.h5")
    with h5py.File(tmp_path / "own.h5") as own, h5py.File(tmp_path / "scan.h5", "w") as scan:
        rows = own["dataset/data"][:]
        feedback = rows[-1:].copy()
        feedback["head"]["flags"] = 1 << ismrmrd.ACQ_IS_HPFEEDBACK_DATA - 1
        own.copy("dataset/xml", scan.create_group("dataset"))
        table = np.concatenate([rows[:1], feedback, rows[:1], rows[:-3], feedback, rows[-3:]])
        scan.create_dataset("dataset/data", data=table, dtype=own["dataset/data"].dtype)
    np.testing.assert_array_equal(read_raw(tmp_path / "scan.h5", raw.timeline).samples, raw.samples)


def test_a_file_that_is_held_open_is_not_called_damaged(tmp_path):
    path = write(tmp_path / "a.h5", lines(POINT))
    holder = f"import h5py; file = h5py.File({str(path)!r}, 'a'); print(flush=True); input()"
    with subprocess.Popen([sys.executable, "-c", holder], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        with pytest.raises(InputError, match="held open for writing by another program"):
            read_raw(path)
        other.communicate(b"\n")
    assert_point(reconstruct(path))


@needs_data
def test_komamri_s_epi_is_a_head_of_the_usual_size():
    with pytest.warns(InputWarning, match="taken as metres"):
        image = reconstruct(DATA / "raw" / "Koma_signal.mrd")
    extent = np.ptp(image.positions()[image.data > 0.15 * image.data.max()], axis=0)[:2]
    np.testing.assert_allclose(extent, [0.16, 0.2], atol=0.015)


@needs_data
def test_jemris_s_spiral_is_the_same_by_its_trajectory_and_by_its_sequence():
    path = DATA / "raw" / "jemris_spiral.h5"
    # JEMRIS plays each value of a gradient half a raster step earlier than Pulseq does.
    alone, played = reconstruct(path), reconstruct(read_raw(path, path.with_suffix(".seq")), gradient_delay=-5e-6)
    assert alone.data.shape == played.data.shape == (220, 220, 1)
    assert np.corrcoef(alone.data.ravel(), played.data.ravel())[0, 1] > 0.99
