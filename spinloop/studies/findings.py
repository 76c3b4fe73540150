"""A study's verdicts on a paper's claims, its own findings, and the page that explains them."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import mstats

from spinloop.formats.sidecar import write_json
from spinloop.report.page import Page
from spinloop.report.sweep import interval

FORMAT = 1
CLOSE = 0.25
"""A figure agrees if it is within this fraction of the paper's."""

VERDICTS = {True: "holds", False: "does not hold", None: "cannot be tested here"}
UNDECIDED = "undecided"
_OUTCOMES = {True: "passes", False: "fails", None: "is undecided"}
CLAIM_HEADER = ("Claim", "Paper", "Measured", "Test", "Verdict", "Cause")
FINDING_HEADER = ("Our own finding", "Measured")
_TRIMMED = 0.2  # At each end.


class Scale(IntEnum):
    """A study's place in its table of sizes. The tiny one only shows that every step runs."""

    FULL = 0
    QUICK = 1
    TINY = 2


@dataclass(frozen=True)
class Claim:
    """What a paper says, what was measured here, and whether the two agree.

    Attributes:
        claim: The paper's statement, with its section or figure.
        paper: The paper's figure, or its words.
        measured: Our figure; of several seeds, their mean.
        holds: True, False, or None if the claim is undecided, or has no `test` since it cannot be tested here.
        interval: The 95% interval of `measured` over the seeds, or None if it has no noise.
        test: The range in which `measured` had to lie, in words.
        cause: Why the claim does not hold or cannot be tested, as far as a run shows that, and any other reading.
    """

    claim: str
    paper: float | str
    measured: float | str
    holds: bool | None
    interval: tuple[float, float] | None = None
    test: str = ""
    cause: str = ""

    @property
    def verdict(self) -> str:
        return UNDECIDED if self.holds is None and self.test else VERDICTS[self.holds]

    def row(self) -> tuple[object, ...]:
        """The cells under the columns claim, paper, measured, test, verdict and cause."""
        measured = self.measured if isinstance(self.measured, str) else _worded(self.measured, self.interval)
        return self.claim, self.paper, measured, self.test, self.verdict, self.cause


def tally(claims: Sequence[Claim]) -> str:
    """A study's headline."""
    counts = Counter(claim.verdict for claim in claims)
    verdicts = (VERDICTS[True], VERDICTS[False], UNDECIDED, VERDICTS[None])
    return f"Of {len(claims)} claims: " + "; ".join(f"{own}, {counts[own]}" for own in verdicts if counts[own]) + "."


def _summary(values: ArrayLike, signed: bool, trimmed: bool = False) -> tuple[float, tuple[float, float] | None]:
    """Ratios and other positive figures scatter by factors, so unless `signed` their logarithms are averaged.

    A person whose fit failed has NaN, and is left out.
    """
    own = np.ravel(values).astype(float)
    own = own if np.isnan(own).all() else own[~np.isnan(own)]
    logarithmic = not signed and np.all(own > 0)
    own = np.log(own) if logarithmic else own
    mean, half = interval(own.tolist())
    if trimmed and len(own) * _TRIMMED >= 1:
        edges = mstats.trimmed_mean_ci(own, (_TRIMMED, _TRIMMED))
        mean, half = edges.mean(), np.ptp(edges) / 2
    low, mean, high = (float(f"{np.exp(x) if logarithmic else x:.4g}") for x in (mean - half, mean, mean + half))
    return mean, None if np.isnan(half) else (low, high)


def _worded(mean: float, edges: tuple[float, float] | None) -> str:
    def number(value: float) -> str:
        return f"{float(f'{value:.3g}'):g}".replace("-", "−")

    return number(mean) + (f" ({number(edges[0])} to {number(edges[1])})" if edges and edges[0] != edges[1] else "")


def worded(values: ArrayLike, signed: bool = False) -> str:
    """The mean of one value for each seed, and its 95% interval."""
    return _worded(*_summary(values, signed))


def listed(values: ArrayLike, signed: bool = False) -> str:
    """`worded` for each column of `values` (seed, column)."""
    return "; ".join(worded(own, signed) for own in np.atleast_2d(np.asarray(values)).T)


def pseudovalues(measure: Callable[[np.ndarray], float], people: int) -> np.ndarray:
    """The jackknife's value for each person, whose mean and interval are those of a `measure` of the numbered group."""
    everyone = np.arange(people)
    if people == 1:
        return np.array([measure(everyone)])
    without = np.array([measure(np.delete(everyone, own)) for own in everyone])
    return measure(everyone) + (people - 1) * (without.mean() - without)


@dataclass(frozen=True)
class Range:
    """A test. It is passed if the whole interval over the seeds lies inside, and failed if it all lies outside.

    A `signed` figure is a difference, which could have had either sign. One that comes from fits, of which some go
    astray, is `trimmed` of its lowest and its highest fifth.
    """

    low: float = -np.inf
    high: float = np.inf
    signed: bool = False
    trimmed: bool = False

    @classmethod
    def near(cls, paper: float) -> "Range":
        return cls(paper * (1 - CLOSE), paper * (1 + CLOSE))

    def __str__(self) -> str:
        if np.isinf(self.low) or np.isinf(self.high):
            return f"below {self.high:.3g}" if np.isinf(self.low) else f"above {self.low:.3g}"
        return f"{self.low:.3g} to {self.high:.3g}"

    def __call__(self, values: ArrayLike) -> bool | None:
        mean, edges = _summary(values, self.signed, self.trimmed)
        low, high = edges or (mean, mean)
        return True if self.low < low and high < self.high else False if high <= self.low or low >= self.high else None


class Findings(Page):
    """A page to which a study adds its sections, the paper's claims and its own findings. `size` is in words."""

    def __init__(self, title: str, quick: bool, size: str) -> None:
        super().__init__(title)
        self.size = "Quick size, which only shows the method at work. " * quick + size
        self.claims, self.own = list[Claim](), list[tuple[str, str]]()

    def claim(
        self,
        text: str,
        paper: float | str,
        values: ArrayLike,
        test: Range | None = None,
        *,
        assumed: str = "",
        tried: Mapping[str, ArrayLike] | None = None,
        instead: str = "",
        readings: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        """Judge `values`, one for each seed, by a `test`; by default, whether they are `CLOSE` to the paper's.

        A claim that rests on something `assumed` here gets no verdict. `tried` holds the same measure from runs that
        each change one thing. Only one that passes the test counts as a cause. `instead` is the mechanism that such
        runs show in place of the paper's. `readings` holds the figure as the paper's text could also be read.
        """
        test, tried = test or Range.near(float(paper)), tried or {}
        holds, others = (
            None if assumed else test(values),
            [f"{how}: {worded(own, test.signed)}." for how, own in tried.items()],
        )
        if assumed:
            cause = [f"It rests on {assumed}.", *others]
        elif holds is None:
            cause = ["The interval over the seeds is too wide to tell.", *others]
        elif holds:
            cause = []
        elif instead:
            cause = [instead, *others]
        elif any(map(test, tried.values())):
            cause = [
                f"{said[:-1]}, which passes." if test(own) else said
                for said, own in zip(others, tried.values(), strict=True)
            ]
        else:
            cause = ["Not known.", *others]
        for how, own in (readings or {}).items():
            verdict = "" if assumed else f", which {_OUTCOMES[test(own)]}"
            cause.append(f"{how}: {_worded(*_summary(own, test.signed, test.trimmed))}{verdict}.")
        mean, edges = _summary(values, test.signed, test.trimmed)
        measured = "no fit" if np.isnan(mean) else mean
        self.claims.append(Claim(text, paper, measured, holds, edges, "" if assumed else str(test), " ".join(cause)))

    def finding(self, text: str, measured: str) -> None:
        """Something that no paper claims."""
        self.own.append((text, measured))

    def save_in(self, folder: Path) -> None:
        """claims.json has the four keys that programs rely on, and findings.json all else."""
        short, more = ("claim", "paper", "measured", "holds"), ("interval", "test", "cause")
        claims, details = ([{key: getattr(own, key) for key in keys} for own in self.claims] for keys in (short, more))
        write_json(folder / "claims.json", claims)
        write_json(folder / "findings.json", {"format": FORMAT, "size": self.size, "claims": details, "own": self.own})
        sections, self._parts = self._parts, []
        self.text(tally(self.claims))
        self.text(self.size)
        self.table([claim.row() for claim in self.claims], CLAIM_HEADER)
        self.text("In brackets are 95% intervals over the seeds. A claim holds if all of its interval passes the test.")
        self.table(self.own, FINDING_HEADER)
        self._parts += sections
        self.save(folder / "report.html")
