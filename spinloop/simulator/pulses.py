"""Solves the Bloch equation across a shaped pulse, for many spins at once.

The result is the instantaneous pulse at the shape's centre that has the same effect, relaxation included:

    M+′ = A M+ + B conj(M+) + C Mz + E        Mz′ = Re(P M+) + Q Mz + H

stored as twelve rows: A, B, C, E and P (real and imaginary part each), then Q and H.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numba import njit

from spinloop.kernels import FAST
from spinloop.simulator.numerics import copy_to, cos_sinc, distinct, fingerprints, turn

X, Y, Z, OFF_RESONANCE, B1, R1, R2, DIFFUSION, FIELDS = range(9)
"""The rows of a table of spins. From `FIELDS` on, each holds the map of one changing field."""

_BLOCK = 64
_MAX_CYCLES = 0.45  # Per step; the series for the rotation holds up to half a turn.
# Relaxation is applied between stretches of rotation that are this short, which errs by under 1e-5.
_STRETCH_TIME, _STRETCH_FLIP = 1e-4, 0.05


@dataclass(frozen=True, eq=False)
class Pulse:
    """Steps of length `dt` (s), each with its field `b1` (Hz) and its `moment`.

    A moment is (kx, ky, kz, cycles): a spin at r turns by k·r + cycles. The steps are in the frame that
    rotates with the pulse's frequency. `before` and `after` are the moments from the start to the centre and
    on to the end, each followed by its duration.
    """

    dt: np.ndarray
    b1: np.ndarray
    moment: np.ndarray
    before: np.ndarray
    after: np.ndarray
    _tables: dict[tuple[int, int, int], tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    _merges: dict[float, int] = field(default_factory=dict)

    def played(self, frequency: float, rotation: np.ndarray, translation: np.ndarray) -> "Pulse":
        """This pulse at a `frequency` (Hz) whose phase is 0 at the centre, in the frame of a subject in a pose."""

        def own(moment: np.ndarray, time: np.ndarray) -> np.ndarray:
            cycles = moment[..., :3] @ translation + moment[..., 3] - frequency * time
            return np.concatenate([moment[..., :3] @ rotation, cycles[..., None], moment[..., 4:]], axis=-1)

        before, after = own(self.before, self.before[4]), own(self.after, self.after[4])
        return Pulse(self.dt, self.b1, own(self.moment, self.dt), before, after)

    @cached_property
    def path(self) -> np.ndarray:
        """k at the end of each step, counted from the centre."""
        return np.cumsum(self.moment[:, :3], axis=0) - self.before[:3]

    @cached_property
    def axes(self) -> np.ndarray:
        """Whether a gradient is on along x, y and z."""
        return np.abs(self.path).max(axis=0) > 1e-7

    @cached_property
    def _extremes(self) -> tuple[np.ndarray, float, float]:
        """The distinct rates of change of the moment, the peak field, and the longest step."""
        rates = np.round(self.moment / self.dt[:, None], -1)
        return rates[distinct(fingerprints(rates))[0]], float(np.abs(self.b1).max()), float(self.dt.max())

    def _merged(self, count: int) -> np.ndarray:
        """Rows of (dt, ∫ b1 dt real and imaginary, moment) with `count` steps added into one."""
        table = np.column_stack([self.dt, (self.b1 * self.dt).real, (self.b1 * self.dt).imag, self.moment])
        return np.add.reduceat(table, np.arange(0, len(table), count))

    def _most_merged(self, error: float) -> int:
        """How many steps may be replaced by their mean, changing the pulse's effect by about `error`."""
        if error not in self._merges:
            fine, count = self._merged(1), 1

            def energy(table: np.ndarray) -> np.ndarray:
                return np.array([np.sum(table[:, part] ** 2 / table[:, :1]) for part in (slice(1, 3), slice(3, 6))])

            while error and count < 32 and np.all(energy(self._merged(2 * count)) >= energy(fine) * (1 - error)):
                count *= 2
            self._merges[error] = count
        return self._merges[error]

    def steps(self, spins: np.ndarray, error: float) -> tuple[np.ndarray, np.ndarray]:
        """The steps that suit `spins`, and the borders of the stretches between which they relax."""
        low, high = spins[: B1 + 1].min(axis=1), spins[: B1 + 1].max(axis=1)
        middle, half = (low + high) / 2, (high - low) / 2
        rates, peak, longest = self._extremes
        offset = np.abs(rates[:, :3] @ middle[:3] + rates[:, 3] + middle[OFF_RESONANCE]) + half[OFF_RESONANCE]
        scale = max(int(np.ceil(max(-low[B1], high[B1]))), 1)
        cycles = (np.max(offset + np.abs(rates[:, :3]) @ half[:3]) + peak * scale) * longest
        flip = 2 * np.pi * peak * scale * longest
        cuts = int(np.ceil(max(cycles / _MAX_CYCLES, flip / _STRETCH_FLIP, longest / _STRETCH_TIME)))
        count = 1
        while 2 * count <= self._most_merged(error) and 2 * count * max(cycles / 0.25, flip / _STRETCH_FLIP) <= 1:
            count *= 2
        key = count, cuts, scale
        if key not in self._tables:
            table = np.repeat(self._merged(count) / cuts, cuts, axis=0)
            load = table[:, 0] / _STRETCH_TIME + 2 * np.pi * scale * np.hypot(table[:, 1], table[:, 2]) / _STRETCH_FLIP
            borders = np.flatnonzero(np.diff(np.floor(np.cumsum(load)))) + 1
            self._tables[key] = table, np.concatenate([[0], borders, [len(table)]])
        return self._tables[key]

    def solve(self, spins: np.ndarray, steps: tuple[np.ndarray, np.ndarray] | None = None) -> np.ndarray:
        """The twelve rows for each column of `spins`. By default every step of the raster is taken."""
        return _solve(np.ascontiguousarray(spins), *(steps or self.steps(spins, 0.0)), self.before, self.after)


@njit(inline="always", **FAST)
def _relaxed(x: float) -> float:
    return 1 / (1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x / 24))))


@njit(**FAST)
def _solve(
    spins: np.ndarray, steps: np.ndarray, borders: np.ndarray, before: np.ndarray, after: np.ndarray
) -> np.ndarray:
    n = _BLOCK
    count = spins.shape[1]
    out = np.empty((12, count))
    # Flat arrays with fixed strides let the compiler see that rows do not overlap.
    s, q, m = np.zeros(7 * n), np.empty(4 * n), np.empty(12 * n)
    for start in range(0, count, n):
        used = min(n, count - start)
        for row in range(7):
            copy_to(spins[row, start:], s[row * n : row * n + used])
        m[:] = 0  # Columns: what becomes of Mx, My, Mz, and of no magnetisation at all.
        for diagonal in (0, 4, 8):
            m[diagonal * n : diagonal * n + n] = 1
        for stretch in range(len(borders) - 1):
            q[:n], q[n:] = 1, 0
            half_time = 0.0
            for step in range(borders[stretch], borders[stretch + 1]):
                dt, real, imag, kx, ky, kz, cycles = steps[step]
                half_time += dt / 2
                for i in range(n):
                    # Half the rotation vector. dM+/dt = 2π conj(b1) Mz - i 2π ν M+.
                    x, y = np.pi * imag * s[B1 * n + i], np.pi * real * s[B1 * n + i]
                    z = -np.pi * (kx * s[i] + ky * s[n + i] + kz * s[2 * n + i] + dt * s[3 * n + i] + cycles)
                    w, sinc = cos_sinc(x * x + y * y + z * z)
                    x, y, z = x * sinc, y * sinc, z * sinc
                    a, b, c, d = q[i], q[n + i], q[2 * n + i], q[3 * n + i]
                    q[i] = w * a - x * b - y * c - z * d
                    q[n + i] = w * b + x * a + y * d - z * c
                    q[2 * n + i] = w * c - x * d + y * a + z * b
                    q[3 * n + i] = w * d + x * c - y * b + z * a
            for column in range(4):
                source = 1.0 if column == 3 else 0.0
                v = m[3 * column * n : 3 * (column + 1) * n]
                for i in range(n):
                    e1, e2 = _relaxed(s[R1 * n + i] * half_time), _relaxed(s[R2 * n + i] * half_time)
                    x, y, z = v[i] * e2, v[n + i] * e2, v[2 * n + i] * e1 + source * (1 - e1)
                    a, b, c, d = q[i], q[n + i], q[2 * n + i], q[3 * n + i]
                    tx, ty, tz = 2 * (c * z - d * y), 2 * (d * x - b * z), 2 * (b * y - c * x)
                    v[i] = (x + a * tx + c * tz - d * ty) * e2
                    v[n + i] = (y + a * ty + d * tx - b * tz) * e2
                    v[2 * n + i] = (z + a * tz + b * ty - c * tx) * e1 + source * (1 - e1)
        for i in range(used):
            x, y, z, offset = s[i], s[n + i], s[2 * n + i], s[3 * n + i]
            back = complex(*turn(-(before[0] * x + before[1] * y + before[2] * z + before[3] + before[4] * offset)))
            undo = complex(*turn(-(after[0] * x + after[1] * y + after[2] * z + after[3] + after[4] * offset)))
            from_x, from_y = complex(m[i], m[n + i]), complex(m[3 * n + i], m[4 * n + i])
            parts = (
                undo * (from_x - 1j * from_y) / 2 * back,
                undo * (from_x + 1j * from_y) / 2 * back.conjugate(),
                undo * complex(m[6 * n + i], m[7 * n + i]),
                undo * complex(m[9 * n + i], m[10 * n + i]),
                complex(m[2 * n + i], -m[5 * n + i]) * back,
                complex(m[8 * n + i], m[11 * n + i]),
            )
            for row in range(6):
                out[2 * row, start + i], out[2 * row + 1, start + i] = parts[row].real, parts[row].imag
    return out
