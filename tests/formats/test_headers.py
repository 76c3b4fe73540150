"""What the ISMRMRD header and the BIDS sidecar say of a scan."""

import json
import zlib
from dataclasses import replace

import ismrmrd
import nibabel as nib
import numpy as np
import pytest

from spinloop import design, reconstruct, simulate
from spinloop.formats import Image, write_mrd
from spinloop.formats.pulseq import as_timeline
from spinloop.phantoms import Spins, head8
from tests.foreign_sequences import ALL, Builder, epi, smooth, spirals

PLAIN = {"matrix": 32, "fov": 0.2, "fat_saturation": False}


def encoding_of(sequence, path):
    write_mrd(simulate(sequence, Spins([[0, 0, 0]])), path)
    with ismrmrd.File(path, "r") as file:
        assert list(file.keys()) == ["dataset"]
        return file["dataset"].header.encoding[0], file["dataset"].acquisitions[:]


def test_the_header_states_acceleration_and_the_lines_that_were_read(tmp_path):
    sequence = design("gre", **PLAIN, acceleration=2, partial_fourier=0.75, calibration_lines=12, dummies=0)
    encoding, rows = encoding_of(sequence, tmp_path / "a.h5")
    limit, stated = encoding.encodingLimits.kspace_encoding_step_1, encoding.parallelImaging
    assert (limit.minimum, limit.center, limit.maximum) == (8, 16, rows[-1].idx.kspace_encode_step_1)
    assert (stated.accelerationFactor.kspace_encoding_step_1, stated.calibrationMode.value) == (2, "embedded")
    np.testing.assert_allclose(np.diff(rows[-1].traj[:, 0]), 1, atol=1e-4)
    np.testing.assert_allclose(rows[-1].traj[:, 1], limit.maximum - 16, atol=1e-3)
    assert "cycles per field of view" in encoding.trajectoryDescription.comment


def test_the_header_states_multiband_and_the_shape_of_the_echo_train(tmp_path):
    sequence = design("sms", matrix=32, slices=4, multiband=2, frames=1, shift="caipi", acceleration=1)
    encoding, rows = encoding_of(sequence, tmp_path / "a.h5")
    bands, description = encoding.parallelImaging.multiband, encoding.trajectoryDescription
    stated = {own.name: own.value for own in (*description.userParameterLong, *description.userParameterDouble)}
    read = sequence.gradient_events[sequence.gradient[sequence.adc_blocks[-1], 0]]
    assert (bands.multiband_factor, description.identifier, stated["etl"]) == (2, "ConventionalEPI", 32)
    assert bands.deltaKz * bands.spacing[0].dZ[0] == pytest.approx(0.5, rel=1e-3)  # Half a cycle shifts by FOV / 2.
    times = [stated[f"{name}Time"] for name in ("rampUp", "flatTop", "rampDown")]
    assert times == pytest.approx(np.diff(read.times) * 1e6)
    assert stated["numSamples"] == rows[-1].number_of_samples


def test_a_spiral_is_called_one(tmp_path):
    assert encoding_of(spirals().seq, tmp_path / "a.h5")[0].trajectory.value == "spiral"


def test_counters_rise_along_phase_dir_whatever_the_labels_say(tmp_path):
    timeline = as_timeline(design("gre", **PLAIN, dummies=0))
    mirrored = replace(timeline, labels=timeline.labels | {"LIN": 31 - timeline.labels["LIN"]})
    _, rows = encoding_of(mirrored, tmp_path / "a.h5")
    assert [row.idx.kspace_encode_step_1 - 16 for row in rows[-32:]] == [round(row.traj[0, 1]) for row in rows[-32:]]


SCANS = {
    "epi": lambda: design("epi", **PLAIN, slices=1, frames=1, dummies=0),
    "blips down": lambda: epi(1, ALL[::-1]).seq,
    "phase along x": lambda: epi(1, builder=Builder(axes="yxz")).seq,
    "four shots": lambda: design("multishot-epi", matrix=32, fov=0.2, shots=4, frames=1, dummies=0),
}


@pytest.mark.parametrize("name", [*SCANS, "interpolated"])
def test_the_sidecar_predicts_the_shift_of_an_off_resonant_spot(name, tmp_path):
    sequence = SCANS.get(name, SCANS["epi"])()

    def peak(hertz):
        raw = simulate(sequence, Spins([[0, 0, 0]], t2=10, off_resonance=hertz))
        reconstruct(raw, "rss", ghost_correction=False, interpolate=1 + (name == "interpolated")).save(
            tmp_path / "a.nii"
        )
        return np.squeeze(nib.load(tmp_path / "a.nii").get_fdata())

    still, stated = peak(0), json.loads((tmp_path / "a.json").read_text())
    axis, sign = "ij".index(stated["PhaseEncodingDirection"][0]), -1 if "-" in stated["PhaseEncodingDirection"] else 1
    count = still.shape[axis]
    # BIDS counts the readout from the first line to the last, which is one spacing less than the shift's.
    assert stated["TotalReadoutTime"] == pytest.approx(stated["EffectiveEchoSpacing"] * (count - 1), rel=1e-4)
    moved = peak(6 / (stated["EffectiveEchoSpacing"] * count)).max(axis=1 - axis)
    place = np.argmax(moved)
    assert place - np.argmax(still.max(axis=1 - axis)) == 6 * sign
    assert abs(moved[place + 1] - moved[place - 1]) < 0.05 * moved[place]  # It is on that voxel's centre.


def test_the_sidecar_has_the_timing_of_multiband_slices(tmp_path):
    sequence = design("sms", matrix=16, slices=6, multiband=2, frames=2, tr=0.6, te=0.03, flip_deg=50)
    reconstruct(simulate(sequence, smooth(3, 0.02), head8(), tolerance=0.03)).save(tmp_path / "a.nii.gz")
    stated = json.loads((tmp_path / "a.json").read_text())
    assert stated["MultibandAccelerationFactor"] == 2
    assert [stated[key] for key in ("RepetitionTime", "EchoTime")] == pytest.approx([0.6, 0.03], abs=1e-4)
    assert stated["FlipAngle"] == pytest.approx(50, abs=1)
    assert stated["SliceTiming"] == pytest.approx([0, 0.4, 0.2] * 2, abs=1e-3)


def test_slice_times_follow_the_slices_when_the_image_is_turned(tmp_path):
    raw = simulate(epi(2, places=(0.006, -0.006, 0.0)).seq, Spins([[0, 0, 0.006]]))
    image = reconstruct(raw)
    flipped = Image(image.data[:, ::-1, ::-1], image.affine @ np.diag([1, -1, -1, 1]), None, image.parameters)
    image.save(tmp_path / "a.nii"), flipped.save(tmp_path / "b.nii")
    one, other = (json.loads((tmp_path / name).read_text()) for name in ("a.json", "b.json"))
    assert np.argsort(one["SliceTiming"]).tolist() == [2, 0, 1]
    assert other["SliceTiming"] == one["SliceTiming"][::-1]
    assert (one["PhaseEncodingDirection"], other["PhaseEncodingDirection"]) == ("j", "j-")


def test_a_packed_nifti_file_is_one_gzip_member(tmp_path):
    data = np.random.default_rng(0).random((64, 64, 32, 9), np.float32)
    Image(data, np.diag([1e-3, 1e-3, 1e-3, 1])).save(tmp_path / "a.nii.gz")
    member = zlib.decompressobj(31)
    assert member.decompress((tmp_path / "a.nii.gz").read_bytes())[352:] == data.tobytes("F")
    assert member.eof and not member.unused_data
