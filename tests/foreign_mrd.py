"""ISMRMRD files as another program would write them, with samples from the Fourier sum over one point."""

import ismrmrd
import numpy as np

N, FOV = 16, 160.0  # mm
TO_RAS = np.array([-1, -1, 1])


def encoding(kind="cartesian", matrix=(N, N, 1), fov=(FOV, FOV, 5.0), more=""):
    def triple(values):
        return "".join(f"<{axis}>{value}</{axis}>" for axis, value in zip("xyz", values, strict=True))

    space = f"<matrixSize>{triple(matrix)}</matrixSize><fieldOfView_mm>{triple(fov)}</fieldOfView_mm>"
    return (
        f"<encoding><encodedSpace>{space}</encodedSpace><reconSpace>{space}</reconSpace>"
        f"<trajectory>{kind}</trajectory>{more}</encoding>"
    )


def acquisition(cells, point, position=(0, 0, 0), axes=None, flags=(), stored=None, fov=FOV, **fields):
    """The samples at `cells` (sample, axis) of a `point` in LPS, in mm. Fields may be counters."""
    axes = np.eye(3) if axes is None else np.array(axes, float)
    place = axes @ (np.array(point, float) - position)
    data = np.exp(-2j * np.pi * cells @ (place / fov)[: cells.shape[1]]) * (cells.shape[1] > 2 or abs(place[2]) < 2.5)
    one = ismrmrd.Acquisition.from_array(
        data[None].astype(np.complex64), None if stored is None else stored.astype("f4")
    )
    one.position[:], one.center_sample = list(position), len(cells) // 2
    one.read_dir[:], one.phase_dir[:], one.slice_dir[:] = axes.tolist()
    for flag in flags:
        one.set_flag(getattr(ismrmrd, f"ACQ_{flag}"))
    for key, value in fields.items():
        setattr(one.idx if hasattr(one.idx, key) else one, key, value)
    return one


def line(number, partition=None):
    across = [number - N // 2] + ([] if partition is None else [partition])
    return np.column_stack([np.arange(N) - N // 2, np.tile(across, (N, 1))])


def lines(point, numbers=range(N), **options):
    return [acquisition(line(number), point, kspace_encode_step_1=number, **options) for number in numbers]


def write(path, acquisitions, encodings=None, more="", group="dataset"):
    with ismrmrd.Dataset(path, group) as file:
        file.write_xml_header(f"<ismrmrdHeader>{more}{encodings or encoding()}</ismrmrdHeader>")
        for one in acquisitions:
            file.append_acquisition(one)
    return path


def brightest(image):
    """Where the image says that its brightest voxel is, in LPS and mm."""
    data = np.abs(image.data).reshape(*image.data.shape[:3], -1).max(axis=3)
    return image.positions()[np.unravel_index(data.argmax(), data.shape)] * 1e3 * TO_RAS
