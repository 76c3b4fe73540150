"""The paper's own model: true images times known coil maps, shifted, signed and summed, with white noise."""

import numpy as np

from spinloop.recon.sms import Aliasing, Mspecs, Unfolding, sense_operator
from spinloop.studies.mspecs.setting import ACCELERATION, REST, SLICES, SNR, Score, Setting, boxcar


def modelled(setting: Setting, case: tuple[str, int]) -> dict[str, tuple[Score, np.ndarray]]:
    """The score and the z map of each method, for the shift and the multiband factor of `case`."""
    shift, bands = case
    (rest, true), packets, maps = setting.truth, SLICES // bands, setting.maps
    sigma, rng = float(rest[setting.brain].mean() / SNR), np.random.default_rng(0)
    step = (packets * ("vat" in shift), setting.matrix // bands * ("caipi" in shift))
    aliasing, frames = Aliasing.hadamard(bands, ACCELERATION, step), np.arange(setting.frames)
    patterns, on = frames[:, None] % bands, boxcar(frames).astype(np.float32).reshape(-1, 1, 1, 1, 1)

    def noise(*shape: int) -> np.ndarray:
        return sigma * rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]

    series = np.empty((2, setting.frames, *rest.shape), np.complex64)
    responses, variance = np.empty((2, len(REST), *rest.shape), np.complex64), np.empty(rest.shape)
    for packet in range(packets):
        own = slice(packet, None, packets)
        fold = [sense_operator(maps[:, own], aliasing, m) for m in range(bands)]
        still, change = (
            np.array([f(image[own].astype(np.complex64)) for f in fold])[patterns] for image in (rest, true)
        )
        data = still + on * change + ACCELERATION**0.5 * noise(*still.shape)
        calibration = rest[own] + noise(setting.calibration, *rest[own].shape)
        bayes = Mspecs(maps[:, own], aliasing, calibration, ACCELERATION * sigma**2, packet)
        for number, unfold in enumerate((bayes, Unfolding(maps[:, own], aliasing, 1e-3))):
            series[number, :, own] = unfold(data, patterns)
            responses[number, :, own] = unfold(change[REST], patterns[REST]) - unfold(0 * change[REST], patterns[REST])
        variance[own] = bayes.posterior(data[REST], patterns[REST]).variance.mean(axis=0)
    full = np.full(rest.shape, sigma)
    return {
        name: setting.score(series[number], responses[number], full, bands, None if number else variance)
        for number, name in enumerate(("mspecs", "sms-sense"))
    }
