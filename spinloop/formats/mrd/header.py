"""The XML header and the acquisition headers of an ISMRMRD file."""

import numpy as np

from spinloop.data.events import GAMMA
from spinloop.data.raw import RawData
from spinloop.errors import InputError
from spinloop.formats.mrd.library import ismrmrd, xsd
from spinloop.kspace.record import KSpace

TICK = 2.5e-3
"""The unit of time stamps in s, as in converted Siemens data."""

COUNTERS = {
    "kspace_encode_step_1": "LIN",
    "kspace_encode_step_2": "PAR",
    "average": "AVG",
    "slice": "SLC",
    "contrast": "ECO",
    "phase": "PHS",
    "repetition": "REP",
    "set": "SET",
    "segment": "SEG",
}
TO_PATIENT = np.array([-1, -1, 1])  # ISMRMRD's directions are LPS.


def _counters(kspace: KSpace) -> dict[str, np.ndarray]:
    timeline, labels = kspace.timeline, kspace.timeline.labels
    counters = {name: timeline.label(label) for name, label in COUNTERS.items()}
    if kspace.geometry.cartesian:
        for axis, label in enumerate(("LIN", "PAR")):
            if label not in labels:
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
    """Makes the acquisition headers of any ADCs."""

    def __init__(self, raw: RawData, kspace: KSpace) -> None:
        if raw.coils > 1024:
            raise InputError(f"ISMRMRD holds up to 1,024 coils, not {raw.coils}.")
        self.raw, self.kspace, self.counters = raw, kspace, _counters(kspace)
        count, timeline = len(kspace.noise), raw.timeline
        reverse = timeline.label("REV") != 0 if "REV" in timeline.labels else kspace.reverse & kspace.geometry.cartesian
        marks = {
            ismrmrd.ACQ_IS_NOISE_MEASUREMENT: kspace.noise,
            ismrmrd.ACQ_IS_PHASECORR_DATA: kspace.navigator,
            ismrmrd.ACQ_IS_PARALLEL_CALIBRATION: kspace.reference & ~kspace.imaging,
            ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING: kspace.reference & kspace.imaging,
            ismrmrd.ACQ_IS_REVERSE: reverse & ~kspace.noise,
            ismrmrd.ACQ_LAST_IN_MEASUREMENT: np.arange(count) == count - 1,
        }
        self.flags = np.zeros(count, np.uint64)
        for bit, marked in marks.items():
            self.flags[marked] |= np.uint64(1 << bit - 1)
        adcs = np.flatnonzero(kspace.volume >= 0)
        image = kspace.volume[adcs] * len(kspace.packets) + kspace.packet[adcs]
        for group, first, last in (
            (image, ismrmrd.ACQ_FIRST_IN_SLICE, ismrmrd.ACQ_LAST_IN_SLICE),
            (
                self.counters["repetition"][adcs],
                ismrmrd.ACQ_FIRST_IN_REPETITION,
                ismrmrd.ACQ_LAST_IN_REPETITION,
            ),
        ):
            for bit, order in ((first, 1), (last, -1)):
                self.flags[adcs[::order][np.unique(group[::order], return_index=True)[1]]] |= np.uint64(1 << bit - 1)

    def of(self, adcs: np.ndarray) -> np.ndarray:
        """One header for each of `adcs`, all but its counts of samples."""
        timeline, axes = self.raw.timeline, self.kspace.geometry.axes
        head = np.zeros(len(adcs), ismrmrd.hdf5.acquisition_header_dtype)
        head["version"], head["flags"], head["trajectory_dimensions"] = 1, self.flags[adcs], 3
        head["acquisition_time_stamp"] = np.rint(timeline.adc_starts[adcs] / TICK)
        head["available_channels"] = head["active_channels"] = self.raw.coils
        head["channel_mask"] = np.packbits(np.arange(1024) < self.raw.coils, bitorder="little").view("<u8")
        head["sample_time_us"] = timeline.adc_dwells[adcs] * 1e6
        head["position"] = (
            (np.outer(self.kspace.slices.position[adcs], axes[2]) + self.kspace.geometry.offset) * TO_PATIENT * 1e3
        )
        head["read_dir"], head["phase_dir"], head["slice_dir"] = axes * TO_PATIENT
        for name, values in self.counters.items():
            head["idx"][name] = values[adcs]
        return head

    def xml(self, parameters: dict[str, str]) -> str:
        """The file's header, with `parameters` as user strings."""
        raw, kspace, g = self.raw, self.kspace, self.kspace.geometry
        timeline, imaged = raw.timeline, np.flatnonzero(kspace.imaging)
        samples = min(int(np.diff(timeline.sample_offsets)[imaged].max(initial=1)), 2**16 - 1)
        epi = g.cartesian and 0.3 < kspace.reverse[imaged].mean() < 0.7
        encoded = g.matrix.copy(), g.fov * 1e3
        if g.cartesian and not epi:
            encoded[0][0] = samples
            encoded[1][0] = (samples - 1) / np.linalg.norm(kspace.paths.chord[imaged], axis=1).max() * 1e3

        def space(matrix: np.ndarray, fov: np.ndarray) -> xsd.encodingSpaceType:
            return xsd.encodingSpaceType(
                matrixSize=xsd.matrixSizeType(**dict(zip("xyz", matrix.tolist(), strict=True))),
                fieldOfView_mm=xsd.fieldOfViewMm(**dict(zip("xyz", np.round(fov, 3).tolist(), strict=True))),
            )

        limits = {"kspace_encoding_step_0": xsd.limitType(minimum=0, maximum=samples - 1, center=samples // 2)}
        central = imaged[np.argmin(np.linalg.norm(kspace.paths.middle[imaged], axis=1))] if len(imaged) else None
        for name, values in self.counters.items():
            centre = int(values[central]) if central is not None and name.startswith("kspace") else 0
            limit = xsd.limitType(minimum=0, maximum=int(values.max(initial=0)), center=centre)
            limits[name.replace("encode", "encoding")] = limit
        kind = (
            xsd.trajectoryType.EPI if epi else xsd.trajectoryType.CARTESIAN if g.cartesian else xsd.trajectoryType.OTHER
        )
        header = xsd.ismrmrdHeader(
            measurementInformation=xsd.measurementInformationType(
                patientPosition=xsd.patientPositionType.HFS, protocolName=_printable(timeline.name)
            ),
            acquisitionSystemInformation=xsd.acquisitionSystemInformationType(
                systemVendor="spinloop",
                systemModel="simulation",
                systemFieldStrength_T=raw.field,
                relativeReceiverNoiseBandwidth=1.0,
                receiverChannels=raw.coils,
            ),
            experimentalConditions=xsd.experimentalConditionsType(H1resonanceFrequency_Hz=round(GAMMA * raw.field)),
            encoding=[
                xsd.encodingType(
                    encodedSpace=space(*encoded),
                    reconSpace=space(g.matrix, g.fov * 1e3),
                    encodingLimits=xsd.encodingLimitsType(**limits),
                    trajectory=kind,
                    trajectoryDescription=xsd.trajectoryDescriptionType(
                        identifier="pulseq", comment="kx, ky and kz in 1/m along the gradient axes"
                    ),
                )
            ],
            sequenceParameters=self._timing(),
            userParameters=xsd.userParametersType(
                userParameterString=[
                    xsd.userParameterStringType(name=name, value=_printable(value))
                    for name, value in parameters.items()
                ]
            ),
        )
        return str(xsd.ToXML(header, "utf-8"))

    def _timing(self) -> xsd.sequenceParametersType | None:
        """TR and TE in ms and the flip angle, measured on the first image."""
        kspace, timeline = self.kspace, self.raw.timeline
        if not kspace.volumes or not kspace.geometry.dimensions or not kspace.trajectory.timed:
            return None
        adc, time = (values.ravel()[np.argmax(kspace.echoes[0] >= 0)] for values in kspace.echoes)
        pulse = kspace.trajectory.excitation[adc]
        same = np.unique(kspace.trajectory.excitation[kspace.imaging & (kspace.packet == kspace.packet[adc])])
        repeats = np.diff(timeline.pulse_centres[same])
        return xsd.sequenceParametersType(
            TR=[round(float(np.median(repeats)) * 1e3, 4)] if len(repeats) else [],
            TE=[round(float(time - timeline.pulse_centres[pulse]) * 1e3, 4)],
            flipAngle_deg=[round(float(timeline.per_pulse("flip_deg")[pulse]), 3)],
        )


def _printable(text: str) -> str:
    return "".join(character for character in text if character.isprintable())
