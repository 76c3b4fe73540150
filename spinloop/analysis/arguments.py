"""Checks of the arrays that statistics are given."""

import numpy as np
from numpy.typing import ArrayLike

from spinloop.errors import InputError


def numbers(name: str, values: ArrayLike, *, real: bool = False, finite: bool = False) -> np.ndarray:
    """`values` as floating point, so that integers cannot wrap around. Masked entries become NaN."""
    try:
        array = np.asanyarray(values)
    except ValueError:
        raise InputError(f"{name} has rows of different lengths. Give an array of numbers.") from None
    if array.dtype.kind not in "biufc" or not array.size:
        kind = "nothing" if not array.size else f"a {type(values).__name__}"
        raise InputError(f"{name} must be an array of numbers, not {kind}. Of an Image, give its data.")
    if real and array.dtype.kind == "c":
        raise InputError(f"{name} must be real. Give its magnitude or its real part.")
    array = np.ma.filled(array if array.dtype.kind in "fc" and array.itemsize > 2 else array.astype(float), np.nan)
    if finite and not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or inf. Leave those values out, or replace them.")
    return array


def marks(name: str, values: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """A mask of this `shape`, from booleans or from 0 and one other number."""
    array = numbers(name, values, real=True, finite=True)
    if np.squeeze(array).shape != tuple(n for n in shape if n != 1) and array.shape != (np.prod(shape),):
        raise InputError(f"{name} has the shape {array.shape}, and the data {shape}.")
    if np.any((array != 0) & (array != array.max())):
        raise InputError(f"{name} must hold only yes and no, such as 0 and 1. Threshold it first.")
    return array.reshape(shape) != 0


def whole(name: str, value: float, least: int) -> int:
    if not isinstance(value, int | float | np.number) or not value >= least or value % 1:
        raise InputError(f"{name} is {value!r}; give a whole number from {least} up.")
    return int(value)


def frame_times(times: ArrayLike) -> np.ndarray:
    """Rising times in s."""
    array = numbers("times", times, real=True, finite=True).astype(float)
    if array.ndim != 1 or len(array) < 3:
        raise InputError(f"A time series needs at least 3 frames, not {array.size}.")
    if np.any(np.diff(array) <= 0):
        raise InputError("The times of the frames must rise. Fit separate runs separately.")
    if (step := np.median(np.diff(array))) >= 100:
        raise InputError(f"The frames are {step:g} s apart, which looks like ms. Give their times in s.")
    return array
