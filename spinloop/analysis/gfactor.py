"""The noise that parallel imaging adds."""

from collections.abc import Callable

import numpy as np

from spinloop.errors import InputError


def g_factor(maps: np.ndarray, acceleration: int, axis: int = 1, covariance: np.ndarray | None = None) -> np.ndarray:
    """√([(SᴴΨ⁻¹S)⁻¹]ᵢᵢ [SᴴΨ⁻¹S]ᵢᵢ) (Pruessmann, MRM 42:952, 1999), and 0 where the maps are.

    `maps` is (coil, …), and every `acceleration`th line along the image's `axis` is read.
    """
    size = maps.shape[axis + 1]
    if size % acceleration or acceleration > len(maps):
        raise InputError(
            f"The acceleration {acceleration} must divide the {size} lines and not exceed {len(maps)} coils."
        )
    if covariance is not None:
        maps = np.tensordot(np.linalg.inv(np.linalg.cholesky(covariance)), maps, 1)
    moved = np.moveaxis(maps, axis + 1, 1)
    folded = moved.reshape(len(maps), acceleration, -1).astype(complex)
    gram = np.einsum("civ,cjv->vij", folded.conj(), folded)
    own = np.einsum("vii->vi", gram).real.copy()
    inverse = np.linalg.inv(gram + (own == 0)[..., None] * np.eye(acceleration))
    return np.moveaxis(np.sqrt(np.abs(np.einsum("vii->vi", inverse)) * own).T.reshape(moved.shape[1:]), 0, axis)


def replica_g_factor(
    accelerated: Callable[[np.random.Generator], np.ndarray],
    full: Callable[[np.random.Generator], np.ndarray],
    acceleration: float,
    replicas: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """σ(accelerated) / (σ(full) √acceleration), for any reconstruction (Robson, MRM 60:895, 2008).

    Each function returns an image with fresh noise from the generator.
    """

    def spread(image: Callable[[np.random.Generator], np.ndarray]) -> np.ndarray:
        first = image(rng)
        total, power = np.zeros(first.shape, complex), np.zeros(first.shape)
        for _ in range(replicas - 1):
            change = image(rng) - first
            total += change
            power += np.abs(change) ** 2
        return np.sqrt(np.maximum(power - np.abs(total) ** 2 / replicas, 0))

    above, below = spread(accelerated), spread(full) * np.sqrt(acceleration)
    return np.divide(above, below, out=np.zeros(above.shape), where=below > 0)
