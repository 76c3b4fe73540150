"""TE, TR and flip angles, as the waveforms give them."""

import numpy as np

from spinloop.data.timeline import Timeline
from spinloop.kspace.pulses import flip_deg, pulse_roles
from spinloop.kspace.record import KSpace
from spinloop.sequences.checks.verdict import Check, block_at

_MOST_PULSES = 64


def _measured(name: str, timeline: Timeline, values: np.ndarray, time: float, unit: str, key: str = "") -> Check:
    """The first of `values`, with the others and the file's own definition in the note."""
    scale, shown = (1e3, " ms") if unit == "s" else (1, "°")
    others = [f"{value:.5g}" for value in np.unique(np.round(values * scale, 2))]
    listed = ", ".join(others) if len(others) <= 6 else f"{others[0]} to {others[-1]}"
    notes = [f"all: {listed}{shown}"] * (len(others) > 1)
    if (stated := timeline.numbers(key)) is not None:
        notes.append(f"the file states {stated[0] * scale:.5g}{shown}")
    return Check(name, "measured", float(values[0]), None, unit, block_at(timeline, time) + 1, time, "; ".join(notes))


def _flips(timeline: Timeline, roles: np.ndarray) -> list[Check]:
    found = []
    for role, name in (("e", "flip angle"), ("r", "refocusing angle"), ("o", "other pulses")):
        pulses = np.flatnonzero(roles == role)
        played = timeline.rf[timeline.rf_blocks[pulses]]
        events = [timeline.rf_events[i] for i in played[np.sort(np.unique(played, return_index=True)[1])]]
        kinds = list({(id(event.shape), event.amplitude): event for event in events}.values())
        if len(kinds) > _MOST_PULSES:
            kinds = [kinds[0], *(pick(kinds, key=lambda event: event.flip_deg) for pick in (min, max))]
        if kinds:
            values, time = np.array([flip_deg(event) for event in kinds]), float(timeline.pulse_centres[pulses[0]])
            found.append(_measured(name, timeline, values, time, "°", "FlipAngle" * (role == "e")))
    return found


def checks(timeline: Timeline) -> list[Check]:
    """TE runs from an excitation to where its image crosses the centre of k-space, and TR to the slice's next."""
    kspace, centres, found = KSpace(timeline), timeline.pulse_centres, []
    roles = pulse_roles(timeline)
    adcs, times = (values.ravel() for values in kspace.echoes) if kspace.volumes else (np.zeros(0, int),) * 2
    adcs, times = adcs[adcs >= 0], times[adcs >= 0]
    if len(adcs):
        pulses = kspace.trajectory.excitation[adcs]
        order = np.argsort(np.round(times - centres[pulses], 8), kind="stable")
        found.append(_measured("TE", timeline, (times - centres[pulses])[order], float(times[order[0]]), "s", "TE"))
        excitations = np.flatnonzero(roles == "e")
        frequencies = timeline.per_pulse("frequency")
        own = excitations[frequencies[excitations] == frequencies[pulses[0]]]
        imaged = np.isin(own, kspace.trajectory.excitation[kspace.imaging])
        steps = np.diff(centres[own])
        steps = steps[imaged[1:] & imaged[:-1]] if imaged.sum() > 1 else steps[imaged[1:]]
        if len(steps):
            usual = np.append(np.quantile(steps, 0.5, method="lower"), steps)
            found.append(_measured("TR", timeline, usual, float(centres[pulses[0]]), "s", "TR"))
    absent = {"TE": "no ADC reads an echo", "TR": "no imaged slice is excited twice"}
    found += [
        Check(name, "not checked", note=why) for name, why in absent.items() if name not in [c.name for c in found]
    ]
    return found + _flips(timeline, roles)
