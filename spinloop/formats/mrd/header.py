"""The acquisition headers and the trajectories of the ISMRMRD files that spinloop writes."""

from functools import cached_property

import numpy as np

from spinloop.errors import InputError
from spinloop.formats.mrd.library import COUNTERS, TO_PATIENT, bit, ismrmrd
from spinloop.kspace.grid import STILL
from spinloop.kspace.record import KSpace

TICK = 2.5e-3
"""The unit of time stamps in s, as in converted Siemens data."""


def _counters(kspace: KSpace) -> dict[str, np.ndarray]:
    timeline, labels, g = kspace.timeline, kspace.timeline.labels, kspace.geometry
    counters = {name: timeline.label(label) for name, label in COUNTERS.items()}
    if g.cartesian:
        # Readers take the counters for k along phase_dir and slice_dir, which a file's own labels need not be.
        for axis, label in enumerate(("LIN", "PAR")):
            wrong = axis + 1 < g.dimensions and np.any((timeline.label(label) != kspace.line[:, axis])[kspace.imaging])
            if label not in labels or wrong:
                counters[f"kspace_encode_step_{axis + 1}"] = kspace.line[:, axis]
    elif "LIN" not in labels:
        counters["kspace_encode_step_1"] = np.zeros(len(kspace.noise), int)
        for adcs in kspace.images:
            counters["kspace_encode_step_1"][adcs] = np.arange(len(adcs))
    if "SLC" not in labels:
        counters["slice"] = kspace.packet
    if not any(counters[name].any() for name in ("contrast", "phase", "set")):
        counters["contrast"] = kspace.contrast
    if timeline.repeat > 1 or not counters["repetition"].any():
        counters["repetition"] = kspace.frame
    return {name: np.clip(values, 0, 2**16 - 1) * ~kspace.noise for name, values in counters.items()}


class Heads:
    """Makes the acquisition headers and the trajectory of any ADCs."""

    def __init__(self, kspace: KSpace) -> None:
        if kspace.raw.coils > 1024:
            raise InputError(f"ISMRMRD holds up to 1,024 coils, not {kspace.raw.coils}.")
        self.kspace, self.counters, count = kspace, _counters(kspace), len(kspace.noise)
        reverse = kspace.reverse if kspace.geometry.cartesian else kspace.timeline.label("REV") != 0
        marks = {
            "IS_NOISE_MEASUREMENT": kspace.noise,
            "IS_PHASECORR_DATA": kspace.navigator,
            "IS_PARALLEL_CALIBRATION": kspace.reference & ~kspace.imaging,
            "IS_PARALLEL_CALIBRATION_AND_IMAGING": kspace.reference & kspace.imaging,
            "IS_DUMMYSCAN_DATA": ~(kspace.noise | kspace.navigator | kspace.reference | kspace.imaging),
            "IS_REVERSE": reverse & ~kspace.noise,
            "LAST_IN_MEASUREMENT": np.arange(count) == count - 1,
        }
        self.flags = np.zeros(count, np.uint64)
        for name, marked in marks.items():
            self.flags[marked] |= bit(name)
        adcs = np.flatnonzero(kspace.volume >= 0)
        image = kspace.volume[adcs] * len(kspace.packets) + kspace.packet[adcs]
        for group, name in ((image, "SLICE"), (self.counters["repetition"][adcs], "REPETITION")):
            for end, order in (("FIRST", 1), ("LAST", -1)):
                self.flags[adcs[::order][np.unique(group[::order], return_index=True)[1]]] |= bit(f"{end}_IN_{name}")

    @cached_property
    def epi(self) -> bool:
        """Whether single pulses are followed by lines of one image that run back and forth."""
        kspace = self.kspace
        if not kspace.geometry.cartesian or not kspace.volumes:
            return False
        return 0.3 < kspace.reverse[next(filter(len, kspace.images))].mean() < 0.7

    @cached_property
    def encoded(self) -> tuple[np.ndarray, np.ndarray]:
        """The matrix and the field of view in m of the encoded space, which includes a line's oversampling."""
        kspace, g = self.kspace, self.kspace.geometry
        matrix, fov = g.matrix.copy(), g.fov.copy()
        if g.cartesian and not self.epi:
            adc = int(np.argmax(np.linalg.norm(kspace.paths.chord, axis=1) * kspace.imaging))
            steps = np.abs(np.diff(kspace.k(np.array([adc]))[:, 0]))
            if np.ptp(steps) < 0.01 * steps.mean():
                matrix[0], fov[0] = min(round(matrix[0] / (fov[0] * steps.mean())), 2**16 - 1), 1 / steps.mean()
        return matrix, fov

    def trajectory(self, adcs: slice) -> np.ndarray:
        """k (sample, 3) along read, phase and slice, in cycles per encoded field of view."""
        g = self.kspace.geometry
        k = (self.kspace.trajectory.k(adcs) @ (g.axes.T * self.encoded[1])).astype(np.float32)
        if g.dimensions < 3:  # Readers take a scan for 2D only if kz is exactly zero.
            k[:, 2] *= np.abs(k[:, 2]) > STILL * g.fov[2]
        return k

    def of(self, adcs: np.ndarray) -> np.ndarray:
        """One header for each of `adcs`, all but its counts of samples."""
        timeline, g, coils = self.kspace.timeline, self.kspace.geometry, self.kspace.raw.coils
        head = np.zeros(len(adcs), ismrmrd.hdf5.acquisition_header_dtype)
        head["version"], head["flags"], head["trajectory_dimensions"] = 1, self.flags[adcs], 3
        head["acquisition_time_stamp"] = np.rint(timeline.adc_starts[adcs] / TICK)
        head["available_channels"] = head["active_channels"] = coils
        head["channel_mask"] = np.packbits(np.arange(1024) < coils, bitorder="little").view("<u8")
        head["sample_time_us"] = timeline.adc_dwells[adcs] * 1e6
        middles = np.outer(self.kspace.slices.position[adcs], g.axes[2]) + g.offset
        head["position"] = (middles @ g.placement[:3, :3].T + g.placement[:3, 3]) * TO_PATIENT * 1e3
        head["read_dir"], head["phase_dir"], head["slice_dir"] = g.axes @ g.placement[:3, :3].T * TO_PATIENT
        for name, values in self.counters.items():
            head["idx"][name] = values[adcs]
        return head
