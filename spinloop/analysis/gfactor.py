"""The noise that parallel imaging adds."""

from collections.abc import Callable

import numpy as np

from spinloop.analysis.arguments import numbers, whole
from spinloop.errors import InputError


def g_factor(maps: np.ndarray, acceleration: int, axis: int = 1, covariance: np.ndarray | None = None) -> np.ndarray:
    """√([(SᴴΨ⁻¹S)⁻¹]ᵢᵢ [SᴴΨ⁻¹S]ᵢᵢ) (Pruessmann, MRM 42:952, 1999), and 0 where the maps are.

    `maps` is (coil, …), and every `acceleration`th line along the image's `axis` is read.
    """
    maps, acceleration = numbers("The maps", maps, finite=True), whole("acceleration", acceleration, 1)
    if not 1 - maps.ndim <= axis < maps.ndim - 1:
        raise InputError(f"Maps of the shape {maps.shape} have no image axis {axis}. The coils go first.")
    axis %= maps.ndim - 1
    size = maps.shape[axis + 1]
    if size % acceleration or acceleration > len(maps):
        raise InputError(
            f"The acceleration {acceleration} must divide the {size} lines and not exceed {len(maps)} coils."
        )
    if covariance is not None:
        covariance = numbers("The covariance", covariance, finite=True)
        square = covariance.shape == (len(maps),) * 2 and np.allclose(
            covariance, covariance.conj().T, 1e-4, 1e-5 * np.abs(covariance).max()
        )
        if not square or np.linalg.eigvalsh(covariance)[0] <= 0:
            raise InputError(f"The covariance must be Hermitian and positive definite, for {len(maps)} coils.")
        maps = np.tensordot(np.linalg.inv(np.linalg.cholesky(covariance)), maps, 1)
    moved = np.moveaxis(maps, axis + 1, 1)
    folded = moved.reshape(len(maps), acceleration, -1).astype(complex)
    gram = np.einsum("civ,cjv->vij", folded.conj(), folded)
    own = np.einsum("vii->vi", gram).real.copy()
    try:
        inverse = np.linalg.inv(gram + (own == 0)[..., None] * np.eye(acceleration))
    except np.linalg.LinAlgError:
        raise InputError(
            "The coils cannot tell the folded voxels apart. Use another axis or less acceleration."
        ) from None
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
    replicas = whole("replicas", replicas, 2)
    if not acceleration > 0:
        raise InputError(f"The acceleration is {acceleration}; give a number above 0.")

    def spread(image: Callable[[np.random.Generator], np.ndarray]) -> np.ndarray:
        first = numbers("An image", image(rng))
        total, power = np.zeros(first.shape, complex), np.zeros(first.shape)
        for _ in range(replicas - 1):
            change = image(rng) - first
            total += change
            power += np.abs(change) ** 2
        return np.sqrt(np.maximum(power - np.abs(total) ** 2 / replicas, 0))

    above, below = spread(accelerated), spread(full) * np.sqrt(acceleration)
    return np.divide(above, below, out=np.zeros(above.shape), where=below != 0)
