"""The exhibits as one self-contained page, and as Markdown without the pictures."""

from collections import Counter
from typing import NamedTuple

from memtorch_eqprop.drawing.pages import render
from memtorch_eqprop.papers.exhibit import Exhibit


class Report(NamedTuple):
    papers: dict[str, dict[str, Exhibit]]  # by citation and title
    seeds: int
    quick: bool
    errors: list[str]

    def tally(self) -> str:
        exhibits = [exhibit for own in self.papers.values() for exhibit in own.values()]
        verdicts = Counter(claim.verdict for exhibit in exhibits for claim in exhibit.claims)
        skipped = sum(exhibit.skipped for exhibit in exhibits)
        text = f"{verdicts['met']} claims met, {verdicts['missed']} missed"
        return text + f", {skipped} of {len(exhibits)} exhibits skipped" * bool(skipped) + "."

    def counts(self, citation: str) -> tuple[int, int, int]:
        """Returns how many claims are met, missed for lack of the paper's data, and just missed."""
        claims = [claim for exhibit in self.papers[citation].values() for claim in exhibit.claims]
        missed = Counter(claim.lacks_data for claim in claims if claim.verdict == "missed")
        return sum(claim.verdict == "met" for claim in claims), missed[True], missed[False]

    def render(self, template: str) -> str:
        return render(__package__ or "", template, report=self)
