"""The sequences, maps and scans that every tool is given."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import sigpy as sp
from scipy import ndimage

from spinloop import design
from spinloop.phantoms import LoopArray, head, head8, head32
from spinloop.recon.operators.fourier import Nufft


def sequence(path: Path, protocol: str, **settings: Any) -> str:
    """Without its noise scan, which would cost the peers a frame, and the patient's axes, which they ignore."""
    timeline = design(protocol, **settings)
    before, heading, rest = timeline.text.partition("\n[SIGNATURE]")[0].partition("[BLOCKS]\n")
    rows = rest.split("\n")
    for block in timeline.adc_blocks[timeline.label("NOISE") != 0]:
        words = rows[block].split()
        rows[block] = " ".join([*words[:6], "0", *words[7:]])
    path.write_text(re.sub(r"PatientAxes .*\n", "", before) + heading + "\n".join(rows))
    return path.name


def maps(path: Path, size: tuple[float, ...], voxels: int, coils: LoopArray, layer: bool = False) -> str:
    """The head's innermost `voxels`. Each has a T1, T2, T2′ and B0 of its own: its tissues' mean, varied by 5%."""
    anatomy = head(size, z_range=(-size[2], size[2]) if layer else None)
    cut = np.s_[:, :, [anatomy.shape[2] // 2]] if layer else np.s_[:]
    densities = np.array([tissue.pd[cut] for tissue in anatomy.tissues]) + 1e-9
    pd, rng = densities.sum(axis=0), np.random.default_rng(0)
    depth = ndimage.gaussian_filter(pd, 3) * (pd > 0.05)
    inside = depth >= np.sort(depth, axis=None)[-voxels]
    values = {"pd": pd * inside, "off_resonance": anatomy.off_resonance[cut].astype(float)}
    for name in ("t1", "t2", "t2_prime"):
        rates = np.array([1 / getattr(tissue, name) for tissue in anatomy.tissues])
        values[name] = pd / np.tensordot(rates, densities, 1) * rng.uniform(0.95, 1.05, pd.shape)
    places = anatomy.positions()[cut]
    seen = coils.sensitivities(places.reshape(-1, 3)).T.reshape(-1, *pd.shape)
    np.savez(path, voxel_size=size, coils=seen, **values)
    return path.name


def tissues(path: Path) -> str:
    """Grey and white matter and CSF on the 64³ grid of the image, which is what SNAKE simulates on, with `head8`."""
    anatomy = head(0.004)
    margins = [(32 - n // 2, 32 - n + n // 2) for n in anatomy.shape]
    brain = anatomy.tissues[:3]
    masks = np.array([np.pad(own.pd / own.pd.max(), margins) for own in brain], np.float32)
    values = [(own.t1, own.t2, 1 / (1 / own.t2 + 1 / own.t2_prime), own.pd.max()) for own in brain]
    places = (np.indices((64,) * 3).reshape(3, -1).T - 32) * 0.004
    region = (np.linalg.norm(places - [0, -0.07, -0.01], axis=1) < 0.025).reshape(masks.shape[1:])
    coils = np.ascontiguousarray(head8().sensitivities(places).T).reshape(-1, *region.shape)
    names = ["gm", "wm", "csf"]
    np.savez(path, voxel_size=[0.004] * 3, names=names, masks=masks, values=values, region=region, coils=coils)
    return path.name


def scan(path: Path, radial: bool) -> str:
    """256² with 32 coils: every fourth line, or 128 spokes of 512 samples."""
    places = np.pad((np.indices((256, 256)).reshape(2, -1).T - 128) * 1e-3, ((0, 0), (0, 1)))
    seen = head32().sensitivities(places * 0.7).T.reshape(32, 256, 256)
    seen = np.ascontiguousarray(seen / np.linalg.norm(seen, axis=0), np.complex64)
    images = seen * sp.shepp_logan((256, 256), np.complex64)
    if radial:
        spokes = np.outer(np.exp(1j * np.pi * np.arange(128) / 128), np.arange(-128, 128, 0.5)).ravel()
        k = np.column_stack([spokes.real, spokes.imag])
        np.savez(path, maps=seen, k=k, data=Nufft(seen.shape, k)(images))
    else:
        mask = np.arange(256) % 4 == 0
        np.savez(path, maps=seen, mask=mask, data=sp.fft(images, axes=(1, 2)) * mask)
    return path.name
