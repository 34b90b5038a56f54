"""The exhibits as one self-contained page, and as Markdown without the pictures."""

import base64
import io
import platform
from collections import Counter
from importlib.metadata import version
from typing import NamedTuple

import jinja2
from matplotlib.figure import Figure

from memtorch_eqprop.ops.library import KERNELS
from memtorch_eqprop.papers.exhibit import Exhibit


class Report(NamedTuple):
    papers: dict[str, dict[str, Exhibit]]  # by citation and title
    seeds: int
    quick: bool
    errors: list[str]

    def tally(self, *citations: str) -> str:
        exhibits = [e for c in citations or self.papers for e in self.papers[c].values()]
        verdicts = Counter(claim.verdict for exhibit in exhibits for claim in exhibit.claims)
        skipped = sum(exhibit.skipped for exhibit in exhibits)
        text = f"{verdicts['met']} claims met, {verdicts['missed']} missed"
        return text + f", {skipped} of {len(exhibits)} exhibits skipped" * bool(skipped) + "."

    def render(self, template: str) -> str:
        templates = jinja2.Environment(
            loader=jinja2.PackageLoader(__package__ or ""),
            autoescape=jinja2.select_autoescape(),
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        templates.filters["address"] = _address
        made_by = (
            f"memtorch-eqprop {version('memtorch-eqprop')} and torch {version('torch')} on "
            f"{platform.system()} {platform.machine()}, with the {KERNELS.name} kernels"
        )
        return templates.get_template(template).render(report=self, made_by=made_by)


def _address(picture: Figure | bytes) -> str:
    if isinstance(picture, Figure):
        picture.savefig(file := io.BytesIO(), format="png", dpi=110)
        picture = file.getvalue()
    return f"data:image/png;base64,{base64.b64encode(picture).decode()}"
