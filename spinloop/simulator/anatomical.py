"""A T1-weighted image of a phantom, in closed form."""

import numpy as np

from spinloop.data.image import Image
from spinloop.data.parameters import ScanParameters
from spinloop.phantoms.objects import Phantom

_TR, _TE, _FLIP_DEG = 0.02, 0.003, 25.0  # A usual spoiled gradient echo for anatomy.


def t1_weighted(phantom: Phantom, field: float) -> Image:
    """The steady state of a perfectly spoiled gradient echo on the phantom's own grid, without coils or noise."""
    flip, data = np.radians(_FLIP_DEG), np.zeros(phantom.shape, np.float32)
    for tissue in phantom.tissues:
        own = tissue.pd != 0
        t1, t2, t2_prime = (
            np.asarray(value)[own] if np.ndim(value) else value for value in (tissue.t1, tissue.t2, tissue.t2_prime)
        )
        left = np.exp(-_TR / t1)
        steady = np.sin(flip) * (1 - left) / (1 - left * np.cos(flip))
        data[own] += np.abs(tissue.pd[own]) * steady * np.exp(-_TE / t2 - _TE / t2_prime)
    return Image(data, phantom.affine, None, ScanParameters(field, 3, (_TE,), _TR, _FLIP_DEG))
