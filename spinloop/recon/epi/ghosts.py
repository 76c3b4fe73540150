"""The odd/even phase error of EPI."""

import numpy as np


def odd_even_phase(profiles: np.ndarray, reverse: np.ndarray) -> np.ndarray:
    """The phase a + b·x that forward lines gain and reverse lines lose, for each pixel.

    `profiles` (coil, line, pixel) are lines without phase encoding, in the order read. Pairs in both orders
    count equally, so that off-resonance cancels.
    """
    products = np.sum(profiles[:, :-1] * profiles[:, 1:].conj(), axis=0)
    orders = products[~reverse[:-1] & reverse[1:]], products[reverse[:-1] & ~reverse[1:]].conj()
    difference = sum(pairs.mean(axis=0) for pairs in orders if len(pairs)) + np.zeros(profiles.shape[2])
    x = np.arange(len(difference)) - len(difference) // 2
    slope = np.angle(np.vdot(difference[:-1], difference[1:]))
    phase = slope * x + np.angle(np.sum(difference * np.exp(-1j * slope * x)))
    weight, line = np.sqrt(np.abs(difference)), np.column_stack([np.ones(len(x)), x])
    rest = np.angle(difference * np.exp(-1j * phase))
    return (phase + line @ np.linalg.lstsq(line * weight[:, None], rest * weight, rcond=None)[0]) / 2


def pointwise_phase(reverse: np.ndarray, forward: np.ndarray, threshold: float = 0.05) -> np.ndarray:
    """The phase (line, pixel) by which `reverse` profiles (coil, line, pixel) lead `forward` ones of the same ky.

    It is 0 where either is below `threshold` times their mean amplitude (Lu et al., MRM 50:1215, 2003, Eq. 5).
    """
    sizes = np.linalg.norm([reverse, forward], axis=1)
    return np.angle(np.sum(reverse * forward.conj(), axis=0)) * np.all(sizes >= threshold * sizes.mean(), axis=0)
