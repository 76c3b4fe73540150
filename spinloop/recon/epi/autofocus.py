"""The gradient delay and the odd/even phase of a scan without navigators, from the image itself.

An image is F exp(-iθ) + R exp(iθ), where F comes from the forward samples, R from the reverse ones, and θ(x) is the
odd/even phase. The right delay and θ make it sparsest, and then leave the least signal on its background.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, optimize

from spinloop.parallel import serial

Halves = Callable[[float], tuple[np.ndarray, np.ndarray]]
"""F and R (coil, read, phase) for a gradient delay in s."""

LONGEST_DELAY = 2e-5
STEP = 0.2
"""The cells of k-space by which the search for a delay moves."""

_WORTH = 0.01  # A correction must make the image sparser by this fraction, or the scan is left as it is.
_CENTRE = 5  # Cells of k-space.
_OBJECT = 0.2  # Of the image's 98th percentile.


@dataclass(frozen=True, eq=False)
class Focus:
    """The gradients come `delay` s late, and forward lines gain `phase` (rad, for each pixel along the readout)."""

    delay: float = 0.0
    phase: np.ndarray | float = 0.0


def magnitude(halves: tuple[np.ndarray, np.ndarray], phase: np.ndarray | float = 0.0) -> np.ndarray:
    turn = np.exp(2j * np.reshape(phase, (-1, 1))).astype(np.complex64)
    return np.linalg.norm(halves[0] + halves[1] * turn, axis=0)


def _spread(image: np.ndarray) -> float:
    """Falls as the same energy gathers in fewer pixels."""
    return float(np.mean(np.sqrt(image / np.sqrt(np.mean(image**2)))))


def object_mask(image: np.ndarray) -> np.ndarray:
    return ndimage.binary_fill_holes(image > _OBJECT * np.percentile(image, 98))


def _background_phase(halves: tuple[np.ndarray, np.ndarray], where: np.ndarray, degree: int) -> np.ndarray:
    """The polynomial θ that leaves the least energy in `where`, which is a constant plus Re(overlap · exp(2iθ))."""
    overlap = np.sum(halves[0].conj() * halves[1] * where, axis=(0, 2), dtype=complex)
    overlap /= np.abs(overlap).sum() or 1
    basis = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(overlap)), degree)
    start = np.eye(degree + 1)[0] * np.angle(-overlap.sum().conj()) / 2
    best = optimize.minimize(lambda c: np.sum(overlap * np.exp(2j * basis @ c)).real, start, tol=1e-9)
    return basis @ best.x


@serial()
def autofocus(halves: Halves, step: float, degree: int) -> Focus:
    """`step` is the delay that moves k by `STEP`. θ is a polynomial of this `degree`."""
    plain = magnitude(halves(0.0))
    if not plain.any():
        return Focus()
    # A quarter turn more would swap the object and its ghost, so the constant phase is sought within an eighth.
    phases = np.linspace(-np.pi / 4, np.pi / 4, 9)
    delays = step * np.arange(-(count := min(int(np.ceil(LONGEST_DELAY / step)), 40)), count + 1)
    spreads = np.array([[_spread(magnitude(pair, phase)) for phase in phases] for pair in map(halves, delays)])
    row, column = np.unravel_index(np.argmin(spreads), spreads.shape)

    def refined(cost: Callable[[float], float], around: float) -> float:
        span = (around - step, around + step)
        return float(optimize.minimize_scalar(cost, bounds=span, options={"xatol": step / 200}).x)

    def sparsest(delay: float) -> tuple[float, float]:
        """The spread, and the constant phase that gives it."""
        pair, span = halves(delay), phases[column] + np.array([-0.3, 0.3])
        best = optimize.minimize_scalar(lambda phase: _spread(magnitude(pair, phase)), bounds=span)
        return best.fun, best.x

    delay = refined(lambda delay: sparsest(delay)[0], delays[row])
    spread, phase = sparsest(delay)
    if spread > (1 - _WORTH) * _spread(plain):
        return Focus()
    inside = object_mask(magnitude(halves(delay), phase))
    ghosts = np.roll(inside, inside.shape[1] // 2, axis=1) & ~ndimage.binary_dilation(inside, iterations=2)
    if ghosts.sum() < 0.05 * inside.sum():
        return Focus(delay, phase)

    def left(delay: float) -> float:
        pair = halves(delay)
        return float(np.sum(magnitude(pair, _background_phase(pair, ghosts, 0))[ghosts] ** 2, dtype=float))

    delay = refined(left, delay)
    return Focus(delay, _background_phase(halves(delay), ghosts, degree))


@serial()
def radial_delay(k: np.ndarray, velocity: np.ndarray, samples: np.ndarray) -> float:
    """The delay at which radial spokes agree best around the centre of k-space, where they sample it many times.

    `k` (sample, 2) is in cells, and `velocity` in cells per s.
    """
    near = np.flatnonzero(np.linalg.norm(k, axis=1) < _CENTRE)
    near = np.random.default_rng(0).permutation(near)[:2000]
    size = 2 * _CENTRE + 4
    places, data = (np.indices((size, size)).reshape(2, -1) - (size - 1) / 2) / size, samples[:, near].T
    if len(near) < 2 * size**2 or not data.any():
        return 0.0

    def misfit(delay: float) -> float:
        a = np.exp(-2j * np.pi * (k[near] - delay * velocity[near]) @ places)
        image = np.linalg.solve(a.conj().T @ a + 1e-6 * len(a) * np.eye(size**2), a.conj().T @ data)
        return float(np.linalg.norm(a @ image - data))

    span = min(LONGEST_DELAY, 0.5 / np.linalg.norm(velocity[near], axis=1).max())
    best = optimize.minimize_scalar(misfit, bounds=(-span, span), options={"xatol": span / 500})
    return float(best.x) if best.fun < 0.75 * misfit(0.0) else 0.0
