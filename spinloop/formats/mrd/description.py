"""The XML header of the ISMRMRD files that spinloop writes."""

import numpy as np

from spinloop.data.events import GAMMA
from spinloop.formats.mrd.header import Heads
from spinloop.formats.mrd.library import xsd
from spinloop.kspace.grid import STILL
from spinloop.kspace.parameters import acceleration, first_image, measure
from spinloop.kspace.record import KSpace

UNIT = "cycles per field of view"
_COMMENT = f"Each acquisition stores kx, ky and kz along read_dir, phase_dir and slice_dir, in {UNIT} of encodedSpace."


def _space(matrix: np.ndarray, fov: np.ndarray) -> xsd.encodingSpaceType:
    return xsd.encodingSpaceType(
        matrixSize=xsd.matrixSizeType(**dict(zip("xyz", matrix.tolist(), strict=True))),
        fieldOfView_mm=xsd.fieldOfViewMm(**dict(zip("xyz", np.round(fov * 1e3, 3).tolist(), strict=True))),
    )


def _limits(heads: Heads) -> xsd.encodingLimitsType:
    kspace, g = heads.kspace, heads.kspace.geometry
    used, lengths = kspace.imaging | kspace.reference, np.diff(kspace.timeline.sample_offsets)
    samples, centre = min(int(lengths[kspace.imaging].max(initial=1)), 2**16 - 1), 0
    if kspace.volumes:
        first = first_image(kspace)
        central = int(first[np.argmin(np.linalg.norm(kspace.paths.middle[first], axis=1))])
        centre = min(int(central_samples(heads.trajectory(slice(central, central + 1))[None])[0]), samples - 1)
    limits = {"kspace_encoding_step_0": xsd.limitType(minimum=0, maximum=samples - 1, center=centre)}
    for name, values in heads.counters.items():
        low, high = (int(values[used].min()), int(values[used].max())) if used.any() else (0, 0)
        axis, centre = {"kspace_encode_step_1": 1, "kspace_encode_step_2": 2}.get(name, 0), 0
        if axis and g.cartesian:
            centre = (
                int(g.matrix[axis] // 2 - np.floor(g.lattice[axis] + 0.25)) if axis < g.dimensions else (high + 1) // 2
            )
        elif axis and kspace.volumes:
            centre = int(values[central])
        limits[name.replace("encode", "encoding")] = xsd.limitType(minimum=low, maximum=high, center=centre)
    return xsd.encodingLimitsType(**limits)


def central_samples(k: np.ndarray) -> np.ndarray:
    """The sample of each acquisition in `k` (acquisition, sample, 3) that is nearest to 0; of two, the later."""
    radius = np.einsum("...j,...j->...", k, k)
    near = radius <= radius.min(axis=1, keepdims=True) * (1 + 1e-6) + 1e-2
    best = np.argmin(radius, axis=1)
    return best + (near[np.arange(len(k)), np.minimum(best + 1, k.shape[1] - 1)] & (best + 1 < k.shape[1]) & (best > 0))


def _kind(heads: Heads) -> xsd.trajectoryType:
    kspace, kinds = heads.kspace, xsd.trajectoryType
    if kspace.geometry.cartesian or kspace.geometry.dimensions < 2:
        return kinds.EPI if heads.epi else kinds.CARTESIAN if kspace.geometry.cartesian else kinds.OTHER
    adcs = first_image(kspace)
    if kspace.paths.straight[adcs].all():
        spokes = np.abs(kspace.paths.across[adcs] @ kspace.geometry.axes[:2].T).max() < 10 * STILL
        return kinds.RADIAL if spokes else kinds.OTHER
    k = kspace.k(adcs[:1])[:, :2] @ [1, 1j]
    turns = np.angle(k[1:] * k[:-1].conj())
    return kinds.SPIRAL if abs(turns.sum()) > max(np.pi, 0.8 * np.abs(turns).sum()) else kinds.OTHER


def _train(kspace: KSpace) -> np.ndarray:
    """The lines of the first image's first echo train."""
    adcs = first_image(kspace)
    return adcs[kspace.trajectory.pulse[adcs] == kspace.trajectory.pulse[adcs[0]]]


def _echo_spacing(kspace: KSpace) -> float:
    return float(np.median(np.diff(kspace.timeline.adc_starts[_train(kspace)])))


def _epi(kspace: KSpace) -> xsd.trajectoryDescriptionType:
    """In the names and units of Gadgetron, from the gradient of the train's middle line."""
    timeline, train = kspace.timeline, _train(kspace)
    adc, spacing = train[len(train) // 2], _echo_spacing(kspace)
    count, dwell = int(np.diff(timeline.sample_offsets)[adc]), float(timeline.adc_dwells[adc])
    times = (
        timeline.adc_starts[adc] + count * dwell / 2 + (np.arange(-round(spacing * 1e6), spacing * 1e6) + 0.5) * 1e-6
    )
    gradient = timeline.gradients(times) @ kspace.geometry.axes[0]
    gradient, middle = gradient / gradient[len(times) // 2], len(times) // 2
    ends = np.flatnonzero(np.pad(gradient[1:-1] <= 1e-6, 1, constant_values=True))
    lobe = slice(ends[ends < middle].max() + 1, ends[ends > middle].min())
    flat = np.flatnonzero(gradient[lobe] > gradient[lobe].max() * (1 - 1e-4))
    navigators = kspace.navigator & (kspace.trajectory.pulse == kspace.trajectory.pulse[adc])
    whole = {
        "etl": len(train),
        "numberOfNavigators": navigators.sum(),
        "rampUpTime": flat[0],
        "flatTopTime": flat[-1] - flat[0] + 1,
        "rampDownTime": lobe.stop - lobe.start - flat[-1] - 1,
        "acqDelayTime": round((timeline.adc_starts[adc] - times[lobe.start]) * 1e6 + 0.5),
        "numSamples": count,
    }
    return xsd.trajectoryDescriptionType(
        identifier="ConventionalEPI",
        userParameterLong=[xsd.userParameterLongType(name=name, value=int(value)) for name, value in whole.items()],
        userParameterDouble=[
            xsd.userParameterDoubleType(name=name, value=round(value, 6))
            for name, value in (("dwellTime", dwell * 1e6), ("echoSpacing", spacing * 1e3))
        ],
        comment=_COMMENT,
    )


def _parallel_imaging(kspace: KSpace) -> xsd.parallelImagingType:
    (ry, rz), modes, bands = acceleration(kspace), xsd.calibrationModeType, None
    mode = modes.EXTERNAL if ry * rz * kspace.multiband > 1 else None
    if kspace.reference.any():
        mode = modes.EMBEDDED if np.any(kspace.reference & kspace.imaging) else modes.SEPARATE
    if kspace.multiband > 1:
        adcs = first_image(kspace)
        steps = np.abs(np.diff(kspace.paths.kz[adcs, 0]))
        bands = xsd.multibandType(
            spacing=[xsd.multibandSpacingType(dZ=np.round(np.diff(kspace.bands(adcs[0])[0]) * 1e3, 4).tolist())],
            deltaKz=round(float(min(steps[steps > STILL], default=0)) * 1e-3, 9),
            multiband_factor=kspace.multiband,
            calibration=xsd.multibandCalibrationType("separable2D" if kspace.reference.any() else "other"),
            calibration_encoding=0,
        )
    factors = xsd.accelerationFactorType(kspace_encoding_step_1=ry, kspace_encoding_step_2=rz)
    return xsd.parallelImagingType(accelerationFactor=factors, calibrationMode=mode, multiband=bands)


def _printable(text: str) -> str:
    return "".join(character for character in text if character.isprintable())


def header_xml(heads: Heads, notes: dict[str, str]) -> str:
    """The file's header, with `notes` as user strings."""
    kspace, raw, g = heads.kspace, heads.kspace.raw, heads.kspace.geometry
    scan, train = measure(kspace), heads.epi and kspace.trajectory.timed and len(_train(kspace)) > 1
    encoding = xsd.encodingType(
        encodedSpace=_space(*heads.encoded),
        reconSpace=_space(g.matrix, g.fov),
        encodingLimits=_limits(heads),
        trajectory=_kind(heads),
        trajectoryDescription=_epi(kspace)
        if train
        else xsd.trajectoryDescriptionType(identifier="pulseq", comment=_COMMENT),
        parallelImaging=_parallel_imaging(kspace),
        echoTrainLength=len(_train(kspace)) if train else None,
    )
    header = xsd.ismrmrdHeader(
        measurementInformation=xsd.measurementInformationType(
            patientPosition=xsd.patientPositionType.HFS, protocolName=_printable(raw.timeline.name)
        ),
        acquisitionSystemInformation=xsd.acquisitionSystemInformationType(
            systemVendor="spinloop",
            systemModel="simulation",
            systemFieldStrength_T=raw.field,
            relativeReceiverNoiseBandwidth=1.0,
            receiverChannels=raw.coils,
        ),
        experimentalConditions=xsd.experimentalConditionsType(H1resonanceFrequency_Hz=round(GAMMA * raw.field)),
        encoding=[encoding],
        sequenceParameters=xsd.sequenceParametersType(
            TR=[round(scan.tr * 1e3, 4)] if scan.tr else [],
            TE=[round(te * 1e3, 4) for te in scan.te],
            flipAngle_deg=[round(scan.flip_deg, 3)] if scan.flip_deg else [],
            echo_spacing=[round(_echo_spacing(kspace) * 1e3, 6)] if train else [],
        ),
        userParameters=xsd.userParametersType(
            userParameterString=[
                xsd.userParameterStringType(name=name, value=_printable(value))
                for name, value in {"trajectory_unit": UNIT, **notes}.items()
            ]
        ),
    )
    return str(xsd.ToXML(header, "utf-8"))
