"""The experiment as a pulse sequence, played on the head."""

from typing import Any

import numpy as np

from spinloop.analysis.metrics import fwhm
from spinloop.data.raw import InMemory, RawData
from spinloop.data.timeline import Timeline
from spinloop.kspace.record import KSpace
from spinloop.phantoms import Phantom, head8
from spinloop.recon.noise import whitener
from spinloop.recon.sms.methods import Bayesian, Packet, PlainSliceGrappa, SmsSense, SplitGrappa
from spinloop.recon.sms.scan import MultibandScan
from spinloop.sequences import design
from spinloop.simulator import simulate
from spinloop.studies.mspecs.setting import REST, SNR, TASK, Score, Setting
from spinloop.studies.noise import with_noise


def noise_level(setting: Setting) -> tuple[float, np.ndarray]:
    """The level at which a fully sampled image has the paper's SNR, and that image's noise."""
    timeline, white = setting.sequence("none", 2, 1), whitener(head8().noise_covariance, len(setting.maps))
    nothing = InMemory(np.zeros((len(white), timeline.sample_offsets[-1]), np.complex64), timeline.sample_offsets)
    noise = with_noise(RawData(timeline, len(white), nothing), head8())
    sigma = MultibandScan(KSpace(noise), ghost_correction=False).calibration(0).real.std()
    full = sigma / np.linalg.norm(np.tensordot(white, setting.maps, 1), axis=0)
    level = float((setting.truth[0] / full)[setting.brain].mean() / SNR)
    return level, level * full


def played(
    setting: Setting, level: float, full: np.ndarray, case: tuple[str, int]
) -> dict[str, tuple[Score, np.ndarray]]:
    """The score and the z map of each method, for the shift and the multiband factor of `case`."""
    shift, bands = case
    timeline = setting.sequence(shift, bands)
    raw = simulate(timeline, setting.subject, head8(), tolerance=setting.tolerance, stream=True)
    stops = timeline.sample_offsets[[-1, KSpace(timeline).images[0].min()]]
    # The methods are linear in the frames, so frames without noise under the same calibration give the response.
    scan, quiet = (MultibandScan(KSpace(with_noise(raw, head8(), level, stop))) for stop in stops)
    packets, frames = [Packet(scan, number) for number in range(scan.packets)], np.arange(setting.frames)

    def stacked(parts: list[np.ndarray]) -> np.ndarray:
        return np.stack(parts, axis=-3).reshape(*parts[0].shape[:-3], -1, *parts[0].shape[-2:])

    lines = [scan.frames(p.number, frames) for p in packets]
    changes = [quiet.frames(p.number, TASK) - quiet.frames(p.number, REST) for p in packets]
    scores, cycle = {}, np.arange(len(REST))
    for method in (Bayesian(), SmsSense(), PlainSliceGrappa(), SplitGrappa()):
        series, response, variance = [], [], []
        for p, own, change in zip(packets, lines, changes, strict=True):
            separate = method.separator(p)
            series.append(p.finished(separate(own.__getitem__, frames)))
            response.append(p.finished(separate(change.__getitem__, cycle) - separate((0 * change).__getitem__, cycle)))
            if isinstance(method, Bayesian):
                spread = method.model(p).posterior(*p.folded(own.__getitem__, REST, 1)).variance.mean(axis=0)
                variance.append(np.abs(p.finished(np.sqrt(spread)[None])[0]) ** 2)
        scores[method.name] = setting.score(
            stacked(series), stacked(response), full, bands, stacked(variance) if variance else None
        )
    return scores


def _spread(timeline: Timeline) -> np.ndarray:
    """The image along x, 16 times finer than its voxels, of a thin rod through the first slice."""
    rod = Phantom.from_maps((1e-5, 1e-5, 2.5e-4), np.ones((1, 1, 41)), 1.0, 1.0)
    raw = simulate(timeline, rod)
    shots = MultibandScan(KSpace(raw)).table
    line = raw.read(shots[0, 0, [shots.shape[2] // 2]])[0]
    return np.abs(np.fft.fftshift(np.fft.ifft(line, 16 * len(line))))


def blur(tilts: tuple[float, ...]) -> np.ndarray:
    """The width at half maximum of a point along x, in voxels, for slices as thick as a voxel is wide."""
    size: dict[str, Any] = {"fov": 0.08, "matrix": 32, "slices": 2, "calibration": 1, "dummies": 0, "frames": 1}
    size |= {"acceleration": 1, "bandwidth": 800.0, "te": None, "fat_saturation": False, "flip_deg": 30}
    return np.array([fwhm(_spread(design("sms", shift="vat", tilt=tilt, **size))) / 16 for tilt in tilts])
