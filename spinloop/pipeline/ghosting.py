"""How much the ghost correction of an EPI scan achieved."""

import numpy as np

from spinloop.analysis.metrics import ghost_ratio
from spinloop.data.raw import RawData
from spinloop.errors import InputError
from spinloop.recon.epi.autofocus import object_mask
from spinloop.recon.method import Method, Reconstruction


def ghost_ratios(raw: RawData, method: Method, plan: Reconstruction) -> tuple[float, float] | None:
    """The ghost ratio without and with the correction, in the first frame's brightest slice, around one object.

    It is None unless the scan is an EPI whose ghost falls on some background.
    """
    if "gradient_delay" not in plan.notes or plan.geometry.dimensions != 2:
        return None
    adcs = next(filter(len, plan.kspace.images))
    travel = np.abs(np.diff(plan.kspace.trajectory.k(adcs) @ plan.geometry.axes[:2].T, axis=0)).sum(axis=0)
    if travel.min() > 0.2 * travel.max():
        return None
    plain = method.model_copy(update={"ghost_correction": False}).plan(raw)
    before, after = (np.abs(next(own.chunks())[..., 0]) for own in (plain, plan))
    own = np.argmax(after.sum(axis=(0, 1)))
    inside, axis = object_mask(after[..., own]), int(np.argmin(travel))
    try:
        return ghost_ratio(before[..., own], inside, axis), ghost_ratio(after[..., own], inside, axis)
    except InputError:
        return None
