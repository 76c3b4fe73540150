"""Which frames of a series are analysed, and what about them is no response."""

import numpy as np

from spinloop.analysis.steady_state import unsettled_frames
from spinloop.errors import InputError
from spinloop.kspace.record import KSpace

_MOST_PACKETS = 3


def frames_to_discard(kspace: KSpace, discard: int | None) -> int:
    """`discard`, or else the frames before the steady state, from the readouts that cross the centre of k-space."""
    if discard is not None:
        if discard >= kspace.frames:
            raise InputError(f"discard is {discard}, and the scan has only {kspace.frames} frame(s). Leave some.")
        return discard
    centres = kspace.echoes[0][kspace.volume_contrast == 0]
    centres = centres[np.all(centres >= 0, axis=1), :: -(-centres.shape[1] // _MOST_PACKETS)]
    lengths = np.diff(kspace.timeline.sample_offsets)

    def signal(frames: np.ndarray) -> np.ndarray:
        adcs = centres[frames]
        power = np.sum(np.abs(kspace.raw.read(adcs.ravel())) ** 2, axis=0, dtype=float)
        ends = np.cumsum(lengths[adcs].sum(axis=1))
        return np.sqrt(np.add.reduceat(power, np.append(0, ends[:-1])))

    in_repetition = np.sum(kspace.timeline.repetition[centres[:, 0]] == kspace.timeline.repeat // 2)
    return unsettled_frames(signal, len(centres), max(int(in_repetition), 1) if kspace.timeline.repeat > 1 else 1)


def place_in_repetition(kspace: KSpace) -> np.ndarray:
    """(volume, regressor): where the console repeats a file with other shots in it, which of its frames each is.

    A reference or a pause in every repetition disturbs the steady state in the same way each time.
    """
    repetition = kspace.timeline.repetition[kspace.echoes[0].max(axis=1)]
    if kspace.timeline.repeat == 1 or kspace.frame_time:
        return np.zeros((kspace.volumes, 0))
    place = np.arange(kspace.volumes) - np.searchsorted(repetition, repetition)
    return (place[:, None] == np.arange(1, place.max() + 1)).astype(float)
