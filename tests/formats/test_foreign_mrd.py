"""Cartesian ISMRMRD files that come without a sequence."""

import ismrmrd
import numpy as np
import pytest

from spinloop import InputError, reconstruct
from spinloop.formats import read_raw, write_mrd

N = 16
SPACE = (
    f"<matrixSize><x>{N}</x><y>{N}</y><z>1</z></matrixSize>"
    "<fieldOfView_mm><x>160</x><y>160</y><z>5</z></fieldOfView_mm>"
)
HEADER = (
    f"<ismrmrdHeader><encoding><encodedSpace>{SPACE}</encodedSpace><reconSpace>{SPACE}</reconSpace>"
    "<trajectory>cartesian</trajectory></encoding></ismrmrdHeader>"
)


def spot_file(path, way):
    """A spot 30 mm along read_dir and 20 mm along phase_dir, in a slice whose middle is at LPS (12, -7, 25) mm."""
    spot = np.zeros((N, N))
    spot[N // 2 + 3, N // 2 + 2] = 1
    k = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(spot))).astype(np.complex64)
    with ismrmrd.Dataset(path) as file:
        file.write_xml_header(HEADER)
        for line in range(N):
            one = ismrmrd.Acquisition.from_array(np.ascontiguousarray(k[None, :, line]))
            one.idx.kspace_encode_step_1, one.center_sample = line, N // 2
            one.read_dir[:], one.phase_dir[:], one.slice_dir[:] = (1, 0, 0), (0, way, 0), (0, 0, way)
            one.position[:] = 12, -7, 25
            file.append_acquisition(one)
    return path


@pytest.mark.parametrize("way", [1, -1])
def test_a_spot_lands_where_the_headers_put_it_and_stays_there_when_saved(way, tmp_path):
    raw = read_raw(spot_file(tmp_path / "a.h5", way))
    write_mrd(raw, tmp_path / "b.h5")
    for image in (reconstruct(raw), reconstruct(tmp_path / "b.h5")):
        place = image.positions()[image.data == image.data.max()][0]
        np.testing.assert_allclose(place * 1e3, [-12 - 30, 7 - 20 * way, 25], atol=1e-3)
        assert np.sum(image.data**2) == pytest.approx(image.data.max() ** 2, rel=1e-5)
    with pytest.raises(InputError, match="without its sequence"):
        raw.timeline.save(tmp_path / "a.seq")
