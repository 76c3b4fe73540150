"""A study's claims, and the page that explains them."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import SupportsFloat

from spinloop.formats.outputs import write_text
from spinloop.report.page import Page

CLOSE = 0.25
"""A figure holds if it is within this fraction of the paper's."""


@dataclass(frozen=True)
class Claim:
    """What a paper says, what was measured here, and whether the two agree."""

    claim: str
    paper: float | str
    measured: float | str
    holds: bool


class Findings(Page):
    """A page to which a study adds its sections and its claims. `size` says how large the study is."""

    def __init__(self, title: str, size: str) -> None:
        super().__init__(title)
        self.size, self.claims = size, list[Claim]()

    def claim(self, text: str, paper: float | str, measured: SupportsFloat | str, holds: object = None) -> None:
        """Unless `holds` is given, it is whether the two figures are `CLOSE`."""
        if not isinstance(measured, str):
            measured = float(f"{float(measured):.4g}")
        if holds is None:
            holds = abs(float(measured) / float(paper) - 1) <= CLOSE
        self.claims.append(Claim(text, paper, measured, bool(holds)))

    def save_in(self, folder: Path) -> None:
        records = [asdict(claim) for claim in self.claims]
        write_text(folder / "claims.json", json.dumps(records, indent=2, ensure_ascii=False, allow_nan=False) + "\n")
        sections, self._parts = self._parts, []
        self.text(self.size)
        self.table([record.values() for record in records], ("Claim", "Paper", "Measured", "Holds"))
        self.text(f"Where a claim states no other test, a figure holds if it is within {CLOSE:.0%} of the paper's.")
        self._parts += sections
        self.save(folder / "report.html")
