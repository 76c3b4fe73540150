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
