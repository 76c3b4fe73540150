"""The spectrum of each voxel's noise, with its uncertainty, from the residuals' power in bands of frequency.

A spectrum is a white floor plus slow noise, which is flat up to a corner and then falls as a power of the frequency.
A short run says little about that in one voxel, so the voxels together give a prior over some hundred such shapes
(empirical Bayes). What no shape has, such as the peak of breathing, is a factor for each band.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import digamma, polygamma

from spinloop.analysis.cosines import Bands
from spinloop.parallel import spans

_HEIGHTS, _SLOPES, _CORNER_RATIO = 10 ** np.arange(-0.8, 6.1, 0.4), (1, 2, 4), 1.6
_WHITE = 0.1  # The share of white noise in the prior that no data has informed.
_SAMPLE = 512  # Voxels from which the prior is learnt.
# Voxels share much of their noise, so they count as this many at most: for the prior, and for the bands' factors.
_INDEPENDENT, _INDEPENDENT_IN_BAND = 100, 10
_UNINFORMED, _UNINFORMED_IN_BAND = 2.0, 30.0  # What they are weighed against, in voxels and in degrees of freedom.
_MISFIT = 0.004  # The variance by which a band departs from any shape at least, as a fraction.
_FIRST_MISFIT = 0.25  # Before the factors are known.
_ROUNDS, _STEPS = 3, 25
_GROUPS, _SMALLEST_GROUP = 12, 32


@dataclass(frozen=True, eq=False)
class Spectra:
    """`logs` (voxel, band) is the posterior mean of the logarithm of the spectrum.

    The voxels of a group have like shapes, and one of the `covariances` (group, band, band) of `logs`.
    """

    logs: np.ndarray
    groups: list[np.ndarray]
    covariances: np.ndarray


def _shapes(bands: Bands) -> np.ndarray:
    """(shape, band), of which the first is white."""
    corners = _CORNER_RATIO ** np.arange(np.log(bands.count) / np.log(_CORNER_RATIO))
    slow = [np.mean(1 / (1 + (bands.orders / corner) ** slope), axis=1) for corner in corners for slope in _SLOPES]
    return 1 + np.vstack([np.zeros(len(bands)), np.kron(_HEIGHTS[:, None], slow)])


class _Model:
    """The prior and the factors that fit `powers` (voxel, band), which are per degree of freedom."""

    def __init__(self, bands: Bands, powers: np.ndarray) -> None:
        self._bands, self._plain, self._seen = bands, _shapes(bands), bands.freedom > 0.01
        flat = np.append(_WHITE, np.full(len(self._plain) - 1, (1 - _WHITE) / (len(self._plain) - 1)))
        self.prior, self.factors, self.misfit = flat, np.ones(len(bands)), np.full(len(bands), _FIRST_MISFIT)
        self.evidence = min(len(powers), _INDEPENDENT_IN_BAND) * np.maximum(bands.freedom, 0.01)
        if not len(powers):
            return
        self.factors = self._peaks(powers)
        self.misfit = self.misfit * self.factors**2
        voxels, freedom = min(len(powers), _INDEPENDENT), np.maximum(bands.freedom, 0.01)
        for number in range(_ROUNDS + 1):
            likelihood, scales = self.likelihoods(powers)
            for _ in range(_STEPS):
                prior = self.prior.astype(np.float32)
                shares = self.prior * (1 / (likelihood @ prior) @ likelihood) / len(powers)
                self.prior = (voxels * shares + _UNINFORMED * flat) / (voxels + _UNINFORMED)
            if number == _ROUNDS:
                return
            ratios = self.ratios(powers, self.posterior(likelihood), scales)
            mean = ratios.mean(axis=0) + 1e-30
            self.factors *= (_UNINFORMED_IN_BAND + self.evidence * mean) / (_UNINFORMED_IN_BAND + self.evidence)
            chance = 2 / freedom * (1 + 3 * np.sqrt((2 + 12 / freedom) / len(powers)))  # Three standard errors up.
            self.misfit = np.maximum(ratios.var(axis=0) / mean**2 - chance, 0) + _MISFIT

    def _peaks(self, powers: np.ndarray) -> np.ndarray:
        """By what factor each band's power rises above the least at lower frequencies. Slow noise only falls."""
        logs = np.log(np.mean(powers / (powers @ self._bands.freedom)[:, None], axis=0))
        error = np.where(self._seen, np.sqrt(2 / self.evidence), np.inf)
        rise = logs - np.minimum.accumulate(logs + error)
        return np.exp(np.where(rise > 2 * error, rise, 0))

    @property
    def shapes(self) -> np.ndarray:
        return self._plain * self.factors

    @property
    def freedom(self) -> np.ndarray:
        """A band counts for less the more it differs between voxels of one shape."""
        return self._seen * self._bands.freedom / (1 + self._bands.freedom * self.misfit / 2)

    def _expected(self) -> np.ndarray:
        return np.where(self._seen, self.shapes @ self._bands.leakage.T / np.maximum(self._bands.freedom, 0.01), 1)

    def likelihoods(self, powers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(voxel, shape): Whittle's likelihood with the scale integrated out, and the logarithm of the best scale."""
        expected, freedom = self._expected(), self.freedom
        level = np.log(expected) @ freedom / freedom.sum()
        scales = np.log(powers @ (freedom / freedom.sum() / expected).T)
        logs = (scales + level) * (-freedom.sum() / 2)
        logs -= logs.max(axis=1, keepdims=True)
        return np.exp(np.maximum(logs, -50), dtype=np.float32), scales

    def posterior(self, likelihood: np.ndarray) -> np.ndarray:
        weights = likelihood * self.prior
        return weights / weights.sum(axis=1, keepdims=True)

    def ratios(self, powers: np.ndarray, posterior: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """(voxel, band): the power over what the fit expects."""
        fitted = posterior @ np.log(self._expected()) + np.sum(posterior * scales, axis=1, keepdims=True)
        return np.where(self._seen, powers * np.exp(-fitted), 1)

    def covariance(self, powers: np.ndarray) -> np.ndarray:
        """(band, band) of the logarithm of the spectrum, from not knowing its shape. It is the mean over voxels."""
        likelihood, scales = self.likelihoods(powers)
        posterior, shapes = self.posterior(likelihood), np.log(self.shapes)
        scales -= np.sum(posterior * scales, axis=1, keepdims=True)
        means, cross = posterior @ shapes, np.sum(posterior * scales, axis=0) @ shapes
        total = shapes.T * posterior.sum(axis=0) @ shapes - means.T @ means + cross + cross[:, None]
        return (total + np.sum(posterior * scales**2)) / len(powers)


def noise_spectra(bands: Bands, energies: np.ndarray, pool: np.ndarray) -> Spectra:
    """From the residuals' `energies` (voxel, band), of which no row is zero. The prior is that of the `pool`."""
    powers = energies / np.maximum(bands.freedom, 0.01)
    sample = np.flatnonzero(pool)
    model = _Model(bands, powers[sample[:: -(-len(sample) // _SAMPLE) or 1]])
    shapes, half, own = np.log(model.shapes), model.freedom.sum() / 2, bands.freedom * model.misfit / 2
    logs = np.empty(powers.shape)
    for part in spans(len(powers), 4 * _SAMPLE):
        likelihood, scales = model.likelihoods(powers[part])
        posterior = model.posterior(likelihood)
        logs[part] = posterior @ shapes + np.sum(posterior * scales, axis=1, keepdims=True)
        logs[part] += np.log((1 + own * model.ratios(powers[part], posterior, scales)) / (1 + own))
    centred = logs - logs.mean(axis=1, keepdims=True)
    centred -= centred.mean(axis=0)
    order = np.argsort(centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1], kind="stable")
    groups = np.array_split(order, min(-(-len(order) // _SMALLEST_GROUP), _GROUPS))
    covariances = [model.covariance(powers[group[:: -(-len(group) // _SMALLEST_GROUP)]]) for group in groups]
    rest = polygamma(1, half) + np.diag(model.misfit / (1 + own) + 2 / (_UNINFORMED_IN_BAND + model.evidence))
    return Spectra(logs + np.log(half) - digamma(half), groups, np.array(covariances) + rest)
