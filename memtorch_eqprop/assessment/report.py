"""Writes the report of an assessment as one self-contained HTML page."""

import math
from typing import Any

from memtorch_eqprop.assessment.cases import HELP
from memtorch_eqprop.assessment.flaws import MANY_LEVELS
from memtorch_eqprop.assessment.verdict import Verdict, in_units
from memtorch_eqprop.crossbar.cost.model import LEFT_OUT
from memtorch_eqprop.devices import DeviceModel
from memtorch_eqprop.devices.memristor import PARTIAL_SPREADS
from memtorch_eqprop.devices.presets import CATALOGUE
from memtorch_eqprop.drawing.pages import render


def page(verdict: Verdict, **values: Any) -> str:
    cases = [verdict.schemes[verdict.probe], *verdict.published.values()]
    return render(
        __package__ or "",
        "report.html",
        verdict=verdict,
        ranking=sorted(cases, key=lambda case: math.inf if case.error else -verdict.share(case)),
        help=HELP,
        catalogue=CATALOGUE,
        in_units=in_units,
        left_out=LEFT_OUT,
        many_levels=MANY_LEVELS,
        **values,
    )


def assumptions(model: DeviceModel) -> list[str]:
    """Returns what the device model leaves out, and the flag that adds it."""
    lacking = {
        "All devices are alike.": ("spread", *PARTIAL_SPREADS),
        "Reads have no noise.": ("read_noise",),
        "Devices never wear out.": ("endurance",),
    }
    return [
        f"{text} --model.memristor.{fields[0]} changes that."
        for text, fields in lacking.items()
        if hasattr(model, fields[0]) and not any(getattr(model, name, None) for name in fields)
    ] + [
        "Conductances do not change by themselves during training.",
        "Biases are digital, except in a resistive network.",
    ]
