"""What the headers of raw data say of a scan whose sequence is not known."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from spinloop.data.events import Adc
from spinloop.data.timeline import Timeline, start_times


@dataclass(frozen=True, eq=False)
class Headers:
    """Readout n starts at k = `first_k[n]` and moves by `step` with each sample, in 1/m along x, y and z.

    The rows of `axes` are the read, phase and slice directions, along which the image has `matrix` voxels over `fov`
    (m). Its middle is at `centre` (x, y, z), and each readout's slice lies `depth` m along the last axis.
    """

    first_k: np.ndarray
    step: np.ndarray
    axes: np.ndarray
    fov: np.ndarray
    matrix: np.ndarray
    centre: np.ndarray
    depth: np.ndarray


def receiver_alone(file: str, samples: np.ndarray, dwells: np.ndarray, labels: Mapping[str, np.ndarray]) -> Timeline:
    """A timeline of nothing but ADCs with these numbers of `samples`, `dwells` in s and `labels`, end to end."""
    kinds, adc = np.unique(np.column_stack([samples, dwells]), axis=0, return_inverse=True)
    none, segments = np.full(len(samples), -1, np.int32), np.zeros((0, 2), int)
    return Timeline(
        file=file,
        text="",
        version=(0, 0, 0),
        definitions={},
        rasters={},
        durations=samples * dwells,
        segments=segments,
        starts=start_times(samples * dwells, segments, 0.0),
        rf=none,
        gradient=np.column_stack([none] * 3),
        adc=adc.astype(np.int32),
        rotation=none,
        shim=none,
        extended=none >= 0,
        rf_events=[],
        gradient_events=[],
        adc_events=[Adc(0.0, 0.0, 0.0, 0.0, 0.0, int(count), dwell, None) for count, dwell in kinds.tolist()],
        rotations=np.zeros((0, 3, 3)),
        shims=[],
        labels={name: values.astype(np.int32) for name, values in labels.items()},
        triggers=[],
        soft_delays={},
        overrides={},
    )
