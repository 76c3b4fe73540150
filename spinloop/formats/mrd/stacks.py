"""Where a file's acquisitions lie in the patient."""

import warnings
from dataclasses import dataclass

import numpy as np

from spinloop.errors import InputError, InputWarning
from spinloop.formats.mrd.acquisitions import Acquisitions
from spinloop.formats.mrd.library import COUNTERS, TO_PATIENT
from spinloop.kspace.counting import firsts, numbered

_SAME_TURN, _SAME_PLACE = 2e-3, 2e-4  # rad, m
_TRACKED_TURN, _TRACKED_SHIFT = 0.17, 0.02  # rad, m. A head turns and moves by less in a scan.


class SeveralStacks(InputError):
    """A file holds `count` stacks of slices, and none was chosen."""

    count = 0


@dataclass(frozen=True, eq=False)
class Stack:
    """The acquisitions marked `members` lie `depth` m along the last axis of `placement` (4, 4), which is in RAS+."""

    members: np.ndarray
    depth: np.ndarray
    placement: np.ndarray


def poses(scan: Acquisitions) -> tuple[np.ndarray, np.ndarray]:
    """Each acquisition's read, phase and slice directions (acquisition, 3, 3) and its position in m, in RAS+.

    Without directions they are x, y and z. A slice direction that is left out is at right angles to the others.
    """
    axes = np.stack([scan.heads[key] for key in ("read_dir", "phase_dir", "slice_dir")], axis=1).astype(float)
    axes[:, 2] = np.where(axes[:, 2].any(axis=1, keepdims=True), axes[:, 2], np.cross(axes[:, 0], axes[:, 1]))
    axes = np.where(axes.any(axis=(1, 2), keepdims=True), axes * TO_PATIENT, np.eye(3))
    positions = scan.heads["position"] * TO_PATIENT * 1e-3
    own = axes[scan.imaging]
    if not (np.abs(own @ own.swapaxes(1, 2) - np.eye(3)).max(initial=0) < 0.02 and np.isfinite(positions).all()):
        raise InputError(
            f"read_dir, phase_dir and slice_dir in {scan.path} are not unit vectors at right angles, or a position is "
            "not finite. Set them, or leave them all zero."
        )
    return axes, positions


def _settled(scan: Acquisitions, axes: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The poses with each slice held at its first, where the scanner followed the subject's motion."""
    counters, own = scan.heads["idx"], np.flatnonzero(scan.imaging)
    first = np.full(int(counters["slice"].max()) + 1, own[0])
    first[np.unique(counters["slice"][own])] = own[firsts(counters["slice"][own])]
    first = first[counters["slice"]]
    turn, shift = (np.abs(values[own] - values[first[own]]).max() for values in (axes, positions))
    if (turn < _SAME_TURN and shift < _SAME_PLACE) or turn > _TRACKED_TURN or shift > _TRACKED_SHIFT:
        return axes, positions
    line = numbered(*(counters[name][own] for name in COUNTERS))
    if line.max() + 1 < len(own):  # Slices that only their positions tell apart.
        return axes, positions
    message = (
        f"The slices of {scan.path} move during the scan, as under prospective motion correction. The image has "
        "their first position and orientation."
    )
    warnings.warn(message, InputWarning, stacklevel=2)
    return axes[first], positions[first]


def find_stacks(scan: Acquisitions, slabs: bool) -> list[Stack]:
    """The groups of parallel slices whose middles lie on one line, in the order acquired. `slabs` are each alone."""
    axes, positions = _settled(scan, *poses(scan))
    left, stacks = scan.imaging.copy(), []
    while left.any():
        first = int(np.argmax(left))
        local = positions @ axes[first].T
        apart = np.abs(local - local[first])[:, : 2 + slabs].max(axis=1)
        members = (np.abs(axes - axes[first]).max(axis=(1, 2)) < _SAME_TURN) & (apart < _SAME_PLACE)
        left &= ~members
        placement = np.eye(4)
        placement[:3, :3], placement[:3, 3] = axes[first].T, local[first, :2] @ axes[first, :2]
        stacks.append(Stack(members, local[:, 2].round(6), placement))
    return stacks


def chosen_stack(scan: Acquisitions, slabs: bool, number: int | None) -> Stack:
    stacks = find_stacks(scan, slabs)
    if number is None and len(stacks) > 1:
        error = SeveralStacks(
            f"{scan.path} holds {len(stacks)} stacks that differ in orientation or position, and an image has one "
            f"grid. Choose one with read_raw(path, stack=N), from 0 to {len(stacks) - 1}. `spinloop recon` writes each."
        )
        error.count = len(stacks)
        raise error
    if number is not None and not 0 <= number < len(stacks):
        raise InputError(f"{scan.path} holds {len(stacks)} stack(s), counted from 0, and no number {number}.")
    return stacks[number or 0]
