"""The general linear model, fitted in one pass over the frames with memory that does not grow with them."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import signal, special, stats

from spinloop.analysis.arguments import marks, numbers
from spinloop.analysis.design import Design
from spinloop.errors import InputError, unknown

_CORRELATIONS = (-0.6, 0.99)
_CORRECTIONS = {"fdr": "fdr", "bonferroni": "bonferroni", "fwe": "bonferroni", "none": "none", "fpr": "none"}
NoiseModel = Literal["ar1", "white"]


def z_of_t(t: np.ndarray, dof: float) -> np.ndarray:
    """The normal score with the same tail as `t`."""
    tail = stats.t.logsf(np.abs(t), dof)
    far = -(dof + 1) / 2 * np.log1p(t**2 / dof) - np.log(
        np.maximum(np.abs(t), 1) / (1 + t**2 / dof) * np.sqrt(2 * np.pi)
    )
    return -np.sign(t) * special.ndtri_exp(np.where(np.isfinite(tail), tail, np.minimum(far, -1)))


@dataclass(frozen=True, eq=False)
class Fit:
    """`beta` (regressor, …), and maps of the `mean`, of the residuals' `noise` (standard deviation) and of their
    `correlation` from frame to frame. `variance` is that of the whitened residuals.
    """

    design: Design
    beta: np.ndarray
    mean: np.ndarray
    noise: np.ndarray
    variance: np.ndarray
    correlation: np.ndarray
    dof: int
    _inverses: dict[float, np.ndarray]

    def effect(self, condition: str) -> np.ndarray:
        """The coefficient of a canonical regressor, or the largest of a FIR response."""
        beta = self.beta[self.design.of(condition)]
        return np.take_along_axis(beta, np.argmax(np.abs(beta), axis=0)[None], axis=0)[0]

    def percent_change(self, condition: str) -> np.ndarray:
        """`effect` in percent of the signal at rest."""
        return 100 * _ratio(self.effect(condition), self.beta[-1])

    def _weights(self, contrast: str | ArrayLike) -> np.ndarray:
        weights = np.zeros(len(self.beta))
        if isinstance(contrast, str):
            if self.design.lags is not None:
                raise InputError("A FIR response has no single t. Use `z`, or give weights for the regressors.")
            if len(weights[own := self.design.of(contrast)]) != 1:
                raise InputError(f"'{contrast}' is no condition, and has no single t. Give weights for the regressors.")
            weights[own] = 1
            return weights
        given, conditions = (
            np.atleast_1d(np.squeeze(numbers("A contrast", contrast, real=True, finite=True))),
            self.design.width,
        )
        if given.shape not in ((conditions,), weights.shape) or not given.any():
            raise InputError(
                f"A contrast needs one weight for each of the {conditions} regressor(s) of the conditions, or for all "
                f"{len(weights)}, and not only zeros. This has the shape {given.shape}."
            )
        weights[: len(given)] = given
        return weights

    def t(self, contrast: str | np.ndarray) -> np.ndarray:
        """Student's t of a canonical condition, or of weights for the conditions' regressors or for all."""
        weights = self._weights(contrast)
        spread = np.zeros(self.mean.shape)
        for correlation, inverse in self._inverses.items():
            spread[self.correlation == correlation] = weights @ inverse @ weights
        return _ratio(np.tensordot(weights, self.beta, 1), np.sqrt(spread * self.variance))

    def z(self, contrast: str | np.ndarray) -> np.ndarray:
        """The normal score of `t`, or for a FIR condition of the F test on all its regressors."""
        if not isinstance(contrast, str) or self.design.lags is None:
            return z_of_t(self.t(contrast), self.dof)
        own, explained = self.design.of(contrast), np.zeros(self.mean.shape)
        for correlation, inverse in self._inverses.items():
            beta = self.beta[own][:, self.correlation == correlation]
            explained[self.correlation == correlation] = np.sum(beta * np.linalg.solve(inverse[own, own], beta), axis=0)
        count = own.stop - own.start
        tail = stats.f.logsf(_ratio(explained / count, self.variance), count, self.dof)
        return np.where(self.variance == 0, 0, -special.ndtri_exp(np.clip(tail, -740, -1e-16)))

    @property
    def tsnr(self) -> np.ndarray:
        """The mean over the standard deviation of what the design leaves."""
        return _ratio(self.mean, self.noise)

    def cnr(self, condition: str) -> np.ndarray:
        return _ratio(self.effect(condition), self.noise)


def _ratio(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.divide(a, b, out=np.zeros(np.shape(a)), where=b != 0)


class Glm:
    """Give it the frames in order with `add`, then `fit`.

    Complex data is tested along the phase of its mean, which has none of the Rician bias of magnitudes. A voxel
    that holds NaN or inf gets NaN in every map.
    """

    def __init__(self, design: Design, noise_model: NoiseModel = "ar1") -> None:
        if noise_model not in ("ar1", "white"):
            raise unknown("noise model", noise_model, ("ar1", "white"))
        frames, regressors = design.matrix.shape
        if frames < regressors + 2:
            raise InputError(
                f"{frames} frames are too few for {regressors} regressors. Acquire {regressors + 2} or more."
            )
        x = design.matrix
        self._gram = x.T @ x
        lengths = np.sqrt(np.diag(self._gram))
        if lengths.min() < 1e-6 or np.linalg.eigvalsh(self._gram / np.outer(lengths, lengths))[0] < 1e-10:
            raise InputError(
                "The regressors cannot be told apart: a condition has no stimulus in the scan, or repeats others. "
                "Scan for longer, jitter the onsets, or use fewer regressors."
            )
        self.design, self.noise_model, self._count = design, noise_model, 0
        self._broken, self._first = np.zeros(0, bool), np.zeros(0)
        self._shape: tuple[int, ...] = ()
        self._neighbours = np.pad(x[1:], ((0, 1), (0, 0))) + np.pad(x[:-1], ((1, 0), (0, 0)))

    def add(self, frames: np.ndarray) -> None:
        """Take the next frames, (…, frame)."""
        frames = np.atleast_1d(numbers("The data", frames))
        y = frames.reshape(-1, frames.shape[-1]).T.astype(complex if np.iscomplexobj(frames) else float)
        own = slice(self._count, self._count + len(y))
        if own.stop > len(self.design.matrix):
            raise InputError(f"The data has more frames than the design's {len(self.design.matrix)}. They go last.")
        if self._count and (frames.shape[:-1], y.dtype) != (self._shape, self._first.dtype):
            raise InputError(f"The earlier frames were {self._shape} of {self._first.dtype}, and these are not.")
        broken = ~np.isfinite(y.sum(axis=0))
        self._broken, y[:, broken] = broken | (self._broken if self._count else False), 0
        if not self._count:
            self._shape, self._first, self._last = frames.shape[:-1], y[0].copy(), np.zeros_like(y[0])
            self._sums = np.zeros((2 if self.noise_model == "ar1" else 1, len(self._gram), y.shape[1]), y.dtype)
            self._squares = np.zeros((2, 2, y.shape[1]), y.dtype)  # By lag, and with and without conjugation.
        for total, regressors in zip(self._sums, (self.design.matrix, self._neighbours), strict=False):
            total += regressors[own].T @ y
        for i, other in enumerate((y.conj(), y) if np.iscomplexobj(y) else (y,)):
            self._squares[0, i] += np.einsum("tv,tv->v", y, other)
            self._squares[1, i] += np.einsum("tv,tv->v", y[:-1], other[1:]) + self._last * other[0]
        self._last, self._count = y[-1].copy(), own.stop

    def fit(self, mask: np.ndarray | None = None, correlation: float | None = None) -> Fit:
        """Generalised least squares. The AR(1) `correlation` is estimated unless given; `mask` says where from."""
        x = self.design.matrix
        if self._count != len(x):
            raise InputError(f"The design has {len(x)} frames, and the data {self._count}. They go on its last axis.")
        if correlation is not None and not -1 < correlation < 1:
            raise InputError(f"The correlation is {correlation}; give a number between -1 and 1.")
        pool = ~self._broken & (True if mask is None else marks("The mask", mask, self._shape).ravel())
        sums, first, last, (square, lagged) = self._sums, self._first, self._last, self._squares[:, 0].real
        if np.iscomplexobj(sums):
            turn = np.exp(-1j * np.angle(sums[0, -1]))
            sums, first, last = (sums * turn).real, (first * turn).real, (last * turn).real
            square, lagged = (self._squares[:, 0] + self._squares[:, 1] * turn**2).real / 2
        dof, inverse, across = len(x) - x.shape[1], np.linalg.inv(self._gram), x.T @ self._neighbours
        beta = inverse @ sums[0]
        left = np.maximum(square - np.sum(beta * sums[0], axis=0), 0)
        left[left < 1e-14 * square] = 0
        variance, rho, inverses = left / dof, np.zeros(len(left)), {0.0: inverse}
        if self.noise_model == "ar1":
            if correlation is None:
                observed = _ratio(lagged - np.sum(beta * (sums[1] - across @ beta / 2), axis=0), left)
                rho = self._correlations(observed, (left > 0) & pool)
            else:
                rho[:] = correlation
            ends, edge = x[[0, -1]], np.array([first, last])
            for r in np.unique(rho).tolist():
                own = rho == r
                inverses[r] = np.linalg.inv((1 + r * r) * self._gram - r * across - r * r * ends.T @ ends)
                right = (1 + r * r) * sums[0][:, own] - r * sums[1][:, own] - r * r * ends.T @ edge[:, own]
                beta[:, own] = inverses[r] @ right
                total = (1 + r * r) * square[own] - 2 * r * lagged[own] - r * r * np.sum(edge[:, own] ** 2, axis=0)
                variance[own] = np.maximum(total - np.sum(beta[:, own] * right, axis=0), 0) / dof * (left[own] > 0)
        maps = np.array([sums[0, -1] / len(x), np.sqrt(left / dof), variance, rho])
        maps[:3, self._broken] = beta[:, self._broken] = np.nan
        maps = maps.reshape(4, *self._shape)
        return Fit(self.design, beta.reshape(-1, *self._shape), maps[0], maps[1], maps[2], maps[3], dof, inverses)

    def _correlations(self, observed: np.ndarray, pool: np.ndarray) -> np.ndarray:
        """Each voxel's AR(1) coefficient from the lag-one correlation of its residuals.

        Residuals are less correlated than the noise, by an amount that the design fixes and that is undone
        here. The estimates are also noisy, which would inflate the false positives, so they are drawn towards
        their mean as far as their spread is explained by chance.
        """
        if not pool.any():
            return np.zeros(len(observed))
        basis = np.linalg.qr(self.design.matrix)[0]
        rng = np.random.default_rng(0)
        white = rng.standard_normal((len(basis), max(200_000 // len(basis), 16)))
        trial = np.linspace(*_CORRELATIONS, 17)
        means, spreads = np.zeros((2, len(trial)))
        for i, r in enumerate(trial):
            noise = signal.lfilter([1], [1, -r], np.vstack([white[:1] / np.sqrt(1 - r * r), white[1:]]), axis=0)
            noise -= basis @ (basis.T @ noise)
            seen = np.sum(noise[1:] * noise[:-1], axis=0) / np.sum(noise**2, axis=0)
            means[i], spreads[i] = seen.mean(), seen.var()
        means, middle = np.maximum.accumulate(means), observed[pool].mean()
        trust = (
            max(1 - np.interp(middle, means, spreads) / max(observed[pool].var(), 1e-30), 0) if pool.sum() > 1 else 0
        )
        return np.round(np.interp(middle + trust * (observed - middle), means, trial), 2)


def fit_glm(data: np.ndarray, design: Design, noise_model: NoiseModel = "ar1", mask: np.ndarray | None = None) -> Fit:
    """Fit `design` to real or complex `data` (…, frame)."""
    model = Glm(design, noise_model)
    model.add(data)
    return model.fit(mask)


def z_threshold(z: np.ndarray, alpha: float, correction: Literal["fdr", "bonferroni", "none"]) -> float:
    """The z above which a voxel is detected, for a one-sided test of the scores `z` at the level `alpha`.

    NaN marks a voxel that was not tested.
    """
    name = _CORRECTIONS.get(str(correction).strip().lower())
    if name is None:
        raise unknown("correction", str(correction), set(_CORRECTIONS.values()))
    if not isinstance(alpha, float | np.floating) or not 0 < alpha < 1:
        raise InputError(f"alpha is {alpha!r}; give a probability between 0 and 1, such as 0.05.")
    tested = numbers("z", z, real=True).ravel() if np.size(z) else np.zeros(0)
    tested = tested[~np.isnan(tested)]
    threshold = stats.norm.isf(alpha / (1 if name == "none" else max(len(tested), 1)))
    if name == "fdr" and len(tested):
        from nilearn.glm import fdr_threshold  # Slow to import.

        return float(min(fdr_threshold(tested.astype(float), alpha), threshold))
    return float(threshold)
