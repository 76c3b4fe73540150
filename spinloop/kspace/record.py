"""Which image, and which place in it, each ADC of a sequence belongs to.

Labels decide where the file has them. Otherwise slices come from the RF offsets, lines from the trajectory,
and a new frame begins when a line comes again.
"""

import warnings
from functools import cached_property

import numpy as np

from spinloop.data.geometry import Geometry
from spinloop.data.timeline import Timeline
from spinloop.errors import InputWarning
from spinloop.kspace import grid
from spinloop.kspace.trajectory import Trajectory, is_calibration

VOLUME_LABELS = ("REP", "SET", "PHS", "ECO")
_POINTS = np.linspace(0, 1, 5)
_SHORTEST_TRAIN = 8


def _numbered(*columns: np.ndarray) -> np.ndarray:
    """The rank of each row among the distinct rows."""
    order = np.lexsort(columns[::-1])
    changes = np.any([np.diff(column[order]) != 0 for column in columns], axis=0)
    rank = np.empty(len(order), int)
    rank[order] = np.concatenate([[0], np.cumsum(changes)])[: len(order)]
    return rank


def _occurrence(labels: np.ndarray) -> np.ndarray:
    """How many times each label came before."""
    order = np.argsort(labels, kind="stable")
    count = np.empty(len(labels), int)
    count[order] = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
    return count


class Layout:
    """Arrays over all ADCs: the kinds `noise`, `navigator`, `reference` and `imaging`, and the counters.

    `volume` is -1 for an ADC that is in no image. `imaging` may be given, to lay out only those ADCs, and
    `normal` to choose the third axis where no pulse selects one.
    """

    def __init__(self, timeline: Timeline, imaging: np.ndarray | None = None, normal: np.ndarray | None = None) -> None:
        self._normal = normal
        self.timeline, self.trajectory = timeline, Trajectory(timeline)
        self.noise = (timeline.label("NOISE") != 0) | (self.trajectory.pulse < 0)
        echo = ~self.noise & (self.trajectory.excitation >= 0)
        self.navigator = echo & (
            timeline.label("NAV") != 0 if "NAV" in timeline.labels else self._unlabelled_navigators()
        )
        self.reference = echo & ~self.navigator & (timeline.label("REF") != 0)
        if imaging is None:
            imaging = echo & ~self.navigator & ~is_calibration(timeline)
        self.imaging = imaging if imaging.any() else self.reference

    def path(self, adcs: np.ndarray, fractions: np.ndarray = _POINTS) -> np.ndarray:
        """k (adc, point, 3) at these fractions of the way from the first sample to the last."""
        timeline = self.timeline
        samples = 0.5 + (np.diff(timeline.sample_offsets)[adcs, None] - 1) * fractions
        times = timeline.adc_starts[adcs, None] + samples * timeline.adc_dwells[adcs, None]
        k = self.trajectory.at(adcs[:, None], times)
        if "Multiband" in timeline.definitions:  # There, k along the slice axis shifts bands, and encodes no image.
            normal = self._selection[0][adcs, None]
            k -= normal * np.sum(k * normal, axis=2, keepdims=True) / np.maximum(np.sum(normal**2, 2, keepdims=True), 1)
        return k

    @cached_property
    def middle(self) -> np.ndarray:
        """k (adc, 3) halfway through each ADC."""
        return self.path(np.arange(len(self.noise)), np.array([0.5]))[:, 0]

    @cached_property
    def chord(self) -> np.ndarray:
        """The step of k (adc, 3) across each ADC."""
        return np.diff(self.path(np.arange(len(self.noise)), np.array([0.0, 1.0])), axis=1)[:, 0]

    def _unlabelled_navigators(self) -> np.ndarray:
        """The lines at the start of an echo train that go back and forth with no step between them."""
        pulse, count = self.trajectory.pulse, len(self.noise)
        length = np.linalg.norm(self.chord, axis=1)
        step = np.diff(self.middle, axis=0)
        step -= (
            np.sum(step * self.chord[1:], axis=1)[:, None] * self.chord[1:] / np.maximum(length[1:, None], 1e-9) ** 2
        )
        back = np.sum(self.chord[1:] * self.chord[:-1], axis=1) < 0
        repeats = np.concatenate([[False], (np.linalg.norm(step, axis=1) < grid.STILL) & back & (np.diff(pulse) == 0)])[
            :count
        ]
        first, stop = np.searchsorted(pulse, pulse), np.searchsorted(pulse, pulse, "right")
        moves = np.cumsum(~repeats)
        leading = moves == moves[first]
        return leading & repeats[np.minimum(first + 1, count - 1)] & (moves[stop - 1] - moves[first] >= _SHORTEST_TRAIN)

    @cached_property
    def _selection(self) -> tuple[np.ndarray, np.ndarray]:
        """For each ADC, the mean gradient (3) during its excitation, and that pulse's frequency offset."""
        timeline = self.timeline
        start = timeline.starts[timeline.rf_blocks] + timeline.per_pulse("delay")
        centre, end = timeline.pulse_centres, timeline.starts[timeline.rf_blocks] + timeline.per_pulse("end")
        low, high = (start + centre) / 2, (centre + end) / 2
        gradient = (timeline.moment(high) - timeline.moment(low)) / (high - low)[:, None]
        table = np.column_stack([np.where(np.abs(gradient) > 1, gradient, 0), timeline.per_pulse("frequency")])
        table = np.vstack([table, np.zeros(4)])[self.trajectory.excitation]
        return table[:, :3], table[:, 3]

    @cached_property
    def _distinct(self) -> np.ndarray:
        """One imaging ADC of each distinct path."""
        adcs = np.flatnonzero(self.imaging)
        return adcs[np.unique(self._path_numbers[adcs], return_index=True)[1]]

    @cached_property
    def _path_numbers(self) -> np.ndarray:
        return _numbered(*np.rint(np.hstack([self.middle, self.chord]) / 0.0618).astype(np.int64).T)

    @cached_property
    def _axes(self) -> tuple[np.ndarray, int, bool]:
        if not len(self._distinct):
            return np.eye(3), 0, False
        normal = self._selection[0][self._distinct[0]] if self._normal is None else self._normal
        return grid.find_axes(self.path(self._distinct), normal)

    @cached_property
    def position(self) -> np.ndarray:
        """Where along the slice axis each ADC's excitation is, in m; 0 if it selects no such slice."""
        gradient, frequency = self._selection
        along = gradient @ self._axes[0][2]
        selects = np.abs(along) > 0.9 * np.linalg.norm(gradient, axis=1)
        return np.where(selects, frequency / np.where(selects, along, 1), 0.0)

    @property
    def selective(self) -> bool:
        """Whether the images' excitations have a gradient."""
        return bool(self._selection[0][self.imaging].any())

    @cached_property
    def slice(self) -> np.ndarray:
        """The number of each ADC's slice, by rising position; -1 where no image has that slice."""
        number = _numbered(np.rint(self.position / 6.18e-6).astype(np.int64), self.timeline.label("SLC"))
        imaged = np.unique(number[self.imaging])
        return np.where(np.isin(number, imaged), np.searchsorted(imaged, number), -1)

    @cached_property
    def geometry(self) -> Geometry:
        axes, dimensions, lines = self._axes
        if not dimensions:
            return Geometry(axes, np.full(3, 1e-3), np.ones(3, int), 0, False, np.zeros(3), np.zeros(1))
        adcs = self._distinct
        fov, stated = grid.defined(self.timeline, "FOV", axes), grid.defined(self.timeline, "Matrix", axes)
        matrix, lattice, middle = np.ones(3, int), np.zeros(3), self.middle[adcs] @ axes.T
        longest = adcs[[np.argmax(np.linalg.norm(self.chord[adcs], axis=1))]]
        k = self.trajectory.k(longest) @ axes.T
        lattices = [grid.lattice_of(middle[:, axis], fov[axis]) for axis in range(1, dimensions)]
        cartesian = lines and None not in lattices
        if cartesian:
            fov[0] = grid.read_fov(k, fov[0])
            steps = np.abs(np.diff(k[:, 0])) * fov[0]
            low, high = k[:, 0].min() * fov[0], k[:, 0].max() * fov[0]
            even = np.allclose(steps, 1, atol=1e-3)
            matrix[0] = grid.size_for(low, high) if even else 2 * round(max(-low, high) + steps[0] / 2)
            for axis, pair in enumerate(filter(None, lattices), 1):
                fov[axis], lattice[axis] = pair
                matrix[axis] = grid.size_for(middle[:, axis].min() * fov[axis], middle[:, axis].max() * fov[axis])
        else:
            reach = np.abs(self.trajectory.k(adcs[:: max(len(adcs) // 2000, 1)]) @ axes.T).max(axis=0)
            for axis in range(dimensions):
                found = lattices[1] if axis == 2 and np.abs(self.chord[adcs] @ axes[2]).max() < grid.STILL else None
                fov[axis] = found[0] if found else grid.free_fov(k, fov[axis])
                radius = reach[axis] if found else reach[: min(dimensions, 2)].max() if axis < 2 else reach[axis]
                matrix[axis] = max(2 * round(radius * fov[axis] + 0.25), 2)
        matrix[:dimensions] = np.where(np.isfinite(stated), stated, matrix)[:dimensions]
        if dimensions < 3:
            fov[2] = self._thickness(axes[2], fov[2] if np.isfinite(fov[2]) else fov[0] / matrix[0])
            fov[1] = fov[1] if np.isfinite(fov[1]) else fov[0] / matrix[0]
        positions = np.zeros(self.slice.max() + 1)
        positions[self.slice[self.imaging]] = self.position[self.imaging]
        if len(positions) > 2 and np.ptp(np.diff(positions)) > 0.05 * fov[2]:
            message = "The slices are not evenly spaced, which NIfTI cannot show. Its affine has their mean spacing."
            warnings.warn(message, InputWarning, stacklevel=1)
        centre = self.timeline.numbers("Centre")
        offset = centre if centre is not None and len(centre) == 3 else np.zeros(3)
        offset = offset - self.selective * axes[2] * (offset @ axes[2])  # The pulses' frequencies give that part.
        return Geometry(axes, fov, matrix, dimensions, cartesian, lattice, positions, offset)

    def _thickness(self, normal: np.ndarray, otherwise: float) -> float:
        timeline, adc = self.timeline, self._distinct[0]
        gradient, stated = abs(self._selection[0][adc] @ normal), timeline.numbers("SliceThickness")
        if stated is not None and 0 < stated[0] < 1:
            return float(stated[0])
        if gradient < 1:
            return otherwise
        pulse = timeline.rf_events[timeline.rf[timeline.rf_blocks[self.trajectory.excitation[adc]]]]
        return float(f"{grid.bandwidth(pulse.shape) / gradient:.2g}")

    @cached_property
    def line(self) -> np.ndarray:
        """(adc, 2): the phase and partition index of each Cartesian line. It may lie outside the matrix."""
        g = self.geometry
        index = np.rint(self.middle @ g.axes.T * g.fov - g.lattice).astype(int) + g.matrix // 2
        return (index * (np.arange(3) < g.dimensions))[:, 1:]

    @cached_property
    def reverse(self) -> np.ndarray:
        """Whether each ADC runs against the read axis."""
        return self.chord @ self.geometry.axes[0] < 0

    @cached_property
    def volume(self) -> np.ndarray:
        adcs = np.flatnonzero(self.imaging)
        volume = np.full(len(self.imaging), -1)
        if not len(adcs):
            return volume
        labelled = [self.timeline.label(name)[adcs] for name in VOLUME_LABELS]
        place = list(self.line[adcs].T) if self.geometry.cartesian else [self._path_numbers[adcs]]
        # Half pulses of opposite gradient make one slice together.
        sign = np.sign(self._selection[0][adcs] @ self.geometry.axes[2]).astype(int)
        again = _occurrence(_numbered(*labelled, self.timeline.label("AVG")[adcs], self.slice[adcs], sign, *place))
        number = _numbered(*labelled, again)
        # Lines that come a few times more than the others are extra averages, not frames.
        counts = np.bincount(number)
        own = _numbered(*labelled, np.zeros_like(again))
        usual = np.bincount(own[again == 0])[own]
        volume[adcs] = _numbered(*labelled, np.where(counts[number] >= usual / 2, again, 0))
        return volume

    @property
    def volumes(self) -> int:
        return int(self.volume.max(initial=-1)) + 1

    @cached_property
    def images(self) -> list[np.ndarray]:
        """The ADCs of each image, by volume and then by slice. Some may be empty."""
        adcs = np.flatnonzero(self.volume >= 0)
        number = self.volume[adcs] * len(self.geometry.positions) + self.slice[adcs]
        ends = np.cumsum(np.bincount(number, minlength=self.volumes * len(self.geometry.positions)))
        return np.split(adcs[np.argsort(number, kind="stable")], ends[:-1])

    @cached_property
    def _closest(self) -> tuple[np.ndarray, np.ndarray]:
        """For each imaging ADC: how near k comes to zero, and at which sample, as a fraction."""
        axes = self.geometry.axes[: self.geometry.dimensions]
        table = np.zeros((self._path_numbers.max(initial=0) + 1, 2))
        for adc in self._distinct:
            k = self.trajectory.k(np.array([adc])) @ axes.T
            step = np.diff(k, axis=0, append=k[-1:])
            along = np.clip(-np.sum(k * step, axis=1) / np.maximum(np.sum(step**2, axis=1), 1e-12), 0, 1)
            distance = np.linalg.norm(k + along[:, None] * step, axis=1)
            best = np.argmin(distance)
            table[self._path_numbers[adc]] = distance[best], best + along[best]
        return table[self._path_numbers, 0], table[self._path_numbers, 1]

    @cached_property
    def echoes(self) -> tuple[np.ndarray, np.ndarray]:
        """(volume, slice) each: the ADC and the time at which an image crosses the centre of k-space.

        Of several crossings it is the middle one. An image with no ADC has -1 and NaN.
        """
        distance, sample = self._closest
        adc = np.full(len(self.images), -1)
        for number, own in enumerate(self.images):
            if len(own):
                nearest = own[distance[own] < distance[own].min() + grid.STILL]
                adc[number] = nearest[len(nearest) // 2]
        times = self.timeline.adc_starts[adc] + (sample[adc] + 0.5) * self.timeline.adc_dwells[adc]
        return adc.reshape(self.volumes, -1), np.where(adc >= 0, times, np.nan).reshape(self.volumes, -1)

    @cached_property
    def lag(self) -> float:
        """By how many s an image is later than its `echoes`: all trains that pass the centre line count alike."""
        if not self.geometry.cartesian or not self.volumes:
            return 0.0
        number = int(np.argmax(self.echoes[0] >= 0))
        adcs, pulse = self.images[number], self.trajectory.excitation
        offsets = self.line[adcs] - self.line[self.echoes[0].flat[number]]
        shots = [
            shot
            for shot in np.unique(pulse[adcs])
            if np.all((own := offsets[pulse[adcs] == shot]).min(axis=0) <= 0) and np.all(own.max(axis=0) >= 0)
        ]
        centres = self.timeline.pulse_centres
        return float(centres[shots].mean() - centres[pulse[self.echoes[0].flat[number]]])

    @cached_property
    def frame_time(self) -> float | None:
        """The time from volume to volume, if they are evenly spaced frames of one contrast."""
        if self.volumes < 2 or self.timeline.definitions.get("Timing") == "unknown":
            return None
        if any(np.ptp(self.timeline.label(name)[self.imaging]) for name in VOLUME_LABELS[1:]):
            return None
        adcs = self.echoes[0]
        excited = np.where(adcs >= 0, self.timeline.pulse_centres[self.trajectory.excitation[adcs]], np.nan)
        steps = np.diff(np.nanmean(excited, axis=1))
        return round(float(steps.mean()), 9) if np.ptp(steps) < 1e-3 * steps.mean() else None
