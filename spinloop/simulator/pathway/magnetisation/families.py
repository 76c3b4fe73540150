"""Families of pathways: those that dephased equally long, in readouts of equal timing after the same slice.

The amplitudes of a family over all its readouts and voxels have a low rank: a few images times a few
coefficients for each term.
"""

from dataclasses import dataclass

import numpy as np

from spinloop.parallel import spans, thread_map
from spinloop.simulator.numerics import distinct, fingerprints, groups, skeleton
from spinloop.simulator.pathway.budget import shares
from spinloop.simulator.pathway.graph.structure import UNITS
from spinloop.simulator.pathway.graph.terms import Terms, smallest
from spinloop.simulator.pathway.magnetisation.classes import Classes

CROWD = 12
"""Pathways in a readout, from which on it may pay to add them up first: about the rank of the voxel's integral."""

_NARROW = 0.4  # Of a family's entries.
_LARGE = 20_000  # Entries.
_FIRST_RANK = 48  # More than most families have.


@dataclass(frozen=True, eq=False)
class Piece:
    """A family's part in one slab: amplitudes (term, class) = `coefficients` @ `basis` (row, class).

    The rows of `basis` have about unit norm, so `coefficients` times the terms' weights is signal.
    """

    terms: Terms
    coefficients: np.ndarray
    basis: np.ndarray
    classes: Classes

    def __getitem__(self, rows: np.ndarray) -> "Piece":
        return Piece(self.terms[rows], self.coefficients[rows], self.basis, self.classes)

    @property
    def energies(self) -> np.ndarray:
        """The signal's energy in each term."""
        return np.sum(np.abs(self.coefficients * self.terms.weight[:, None]).astype(float) ** 2, axis=1)

    @property
    def tissue(self) -> int:
        return int(self.classes.matter.tissue[self.classes.entries[0]])


@dataclass(frozen=True, eq=False)
class Family:
    """Terms in the order of their `readout`, each with its `k` at the pulse before, `part` and `coefficients`.

    A term's coefficients times its entry of `weights` are signal, and `strengths` is the norm of that for each
    image. `pieces` holds each slab's classes and the images (image, class) on them.
    """

    readout: np.ndarray
    k: np.ndarray
    tau: float
    part: np.ndarray
    coefficients: np.ndarray
    weights: np.ndarray
    strengths: np.ndarray
    pieces: list[tuple[Classes, np.ndarray]]

    @property
    def entries(self) -> np.ndarray:
        return np.concatenate([classes.entries for classes, _ in self.pieces])

    def energy(self, readouts: slice) -> float:
        """Of its signal in these `readouts`."""
        own = slice(*np.searchsorted(self.readout, [readouts.start, readouts.stop]))
        return float(np.sum(np.abs(self.coefficients[own] * self.weights[own, None]) ** 2))

    def images(self, sign: int) -> np.ndarray:
        """(image, entry): the transverse magnetisation, where τ has this `sign`."""
        return np.hstack(thread_map(lambda piece: piece[0].spread(piece[1], sign), self.pieces))


def pieces(terms: Terms, classes: Classes, labels: np.ndarray, allowed: float) -> dict[int, Piece]:
    """A slab's amplitudes by family, compressed with the error `allowed` in all."""
    scales = classes.scales.astype(np.float32)
    weighted = classes.coefficients.T * scales
    classes.forget()
    names = fingerprints(np.column_stack([labels[terms.readout], terms.key[:, 0], terms.part < 0]))
    members = groups(names)
    energies = np.array([np.linalg.norm(weighted[rows]) for rows in members], float) ** 2
    found = {}
    for rows, share in zip(members, shares(energies), strict=True):
        chosen, mix = skeleton(weighted[rows].T, allowed * share)
        if len(chosen):
            basis, triangle = np.linalg.qr(weighted[rows[chosen]].T.astype(complex))
            coefficients = ((triangle @ mix).T / terms.weight[rows, None]).astype(np.complex64)
            basis = (basis.T / scales).astype(np.complex64)
            found[int(names[rows[0]])] = Piece(terms[rows], coefficients, basis, classes)
    return found


def separate(parts: list[Piece], allowed: float, changing: bool) -> list[list[Piece]]:
    """The pieces of a family, regrouped so that a pathway is not encoded over entries that lack it.

    Pathways are left out of the slabs where they are faintest, with the error `allowed` in all. Those that then
    live in a small part of the entries, as fat's echoes do, get families of their own by tissue. So do all
    of a large and `changing` subject: one tissue has fewer images, and fewer levels that it feels.
    Narrow pathways that crowd the readouts stay together, since they are added up before they are encoded.
    """
    owner = np.repeat(np.arange(len(parts)), [len(part.terms) for part in parts])
    pathway = distinct(fingerprints(np.vstack([part.terms.key for part in parts])))[1]
    first, block = distinct(owner, pathway)
    sizes = np.array([len(part.classes.entries) for part in parts])
    kept = ~smallest(np.bincount(block, np.concatenate([part.energies for part in parts])), allowed**2)
    reach = np.bincount(pathway[first], sizes[owner[first]] * kept)
    narrow = (reach[pathway] < _NARROW * reach.max()) | (changing and reach.max() > _LARGE)
    readouts = len(np.unique(np.concatenate([part.terms.readout for part in parts])))
    crowded = not changing and len(np.unique(pathway[narrow & kept[block]])) > CROWD * readouts
    found: dict[int, list[Piece]] = {}
    for part, rows in zip(parts, groups(owner), strict=True):
        for name, own in ((-1, ~narrow[rows]), (0 if crowded else part.tissue, narrow[rows])):
            if (chosen := own & kept[block[rows]]).any():
                found.setdefault(name, []).append(part[chosen])
    return list(found.values())


def _strongest(table: np.ndarray, allowed: float) -> tuple[np.ndarray, np.ndarray]:
    """The singular values and rows of `table`, without those that come to the error `allowed`.

    A large one is first projected on random sums of its rows (Halko, Martinsson and Tropp, SIAM Rev 53:217, 2011).
    """
    count, lost, rng, basis = _FIRST_RANK, 0.0, np.random.default_rng(0), None
    while 4 * count < min(table.shape):
        sums = rng.standard_normal((count, len(table)), np.float32).astype(np.complex64) @ table
        trial = np.linalg.qr(sums.T)[0].T
        reduced = table @ trial.conj().T
        error = sum(np.linalg.norm(table[own] - reduced[own] @ trial) ** 2 for own in spans(len(table), 4096))
        if error < allowed**2 / 4:
            table, basis, lost = reduced, trial, float(error)
            break
        count *= 2
    table = table.astype(complex)
    _, sizes, rows = np.linalg.svd(np.linalg.qr(table, "r") if len(table) > table.shape[1] else table, False)
    rank = int(np.sum(np.cumsum(sizes[::-1] ** 2) > allowed**2 - lost))
    return sizes[:rank], (rows[:rank] if basis is None else rows[:rank] @ basis).astype(np.complex64)


def join(parts: list[Piece], allowed: float) -> Family | None:
    """One family from its pieces in all slabs; None if all of it is below the error `allowed`."""
    readout = np.concatenate([part.terms.readout for part in parts])
    key = np.vstack([part.terms.key for part in parts])
    number = np.concatenate([part.terms.part for part in parts])
    first, index = distinct(readout, key, number)
    order = np.argsort(readout[first], kind="stable")
    first, index = first[order], np.argsort(order)[index]
    columns = np.cumsum([0] + [len(part.basis) for part in parts])
    starts = np.cumsum([0] + [len(part.terms) for part in parts])
    plain, weights = np.zeros((len(first), columns[-1]), np.complex64), np.zeros(len(first))
    masses = []
    for i, part in enumerate(parts):
        # One weight for each term and one for each slab, or the weighted rows would span another space.
        masses.append(float(part.terms.weight.max()))
        place = index[starts[i] : starts[i + 1]], slice(columns[i], columns[i + 1])
        plain[place] = part.coefficients * masses[-1]
        weights[place[0]] = np.maximum(weights[place[0]], part.terms.weight / masses[-1])
    tall = plain * weights[:, None].astype(np.float32)
    strengths, rows = _strongest(tall, allowed)
    if not len(rows):
        return None
    images = [
        (part.classes, rows[:, columns[i] : columns[i + 1]] @ part.basis / masses[i]) for i, part in enumerate(parts)
    ]
    return Family(
        readout[first],
        key[first, 1:] * UNITS[1:],
        key[0, 0] * UNITS[0],
        number[first],
        plain @ rows.conj().T,
        weights,
        strengths,
        images,
    )
