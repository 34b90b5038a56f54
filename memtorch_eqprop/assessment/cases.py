"""The cases of an assessment: the schemes, the device without each flaw, and the presets."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from memtorch_eqprop.assessment.flaws import MANY_LEVELS as MANY_LEVELS
from memtorch_eqprop.assessment.flaws import spreads_of, without_flaws
from memtorch_eqprop.assessment.study import Case
from memtorch_eqprop.crossbar import Reading
from memtorch_eqprop.crossbar.programming.factory import SCHEMES
from memtorch_eqprop.devices import DeviceModel
from memtorch_eqprop.devices.presets import CATALOGUE
from memtorch_eqprop.runs.parser import as_text

# The digital help that each scheme needs, apart from any digital values that it stores.
HELP = {
    "accumulate": "Outer product and accumulator",
    "stochastic": "Outer product",
    "pulse-trains": "None",
    "potentiate-only": "A refresh now and then",
    "tiki-taka": "None, but a second array",
    "tiki-taka-v2": "A filter, and a second array",
    "agad": "A filter and a reference, and a second array",
}
UNAIDED = ("pulse-trains", "potentiate-only", "tiki-taka")
PROBES = ("pulse-trains", "stochastic", "accumulate")  # devices are compared on the first that runs
FEW_PRESETS = ("tbfe", "pcmo", "ag-asi", "epiram")
_DEVICE = "--model.memristor"


class Plan(NamedTuple):
    """The arguments of `fit` that all cases share, and those that choose the user's device."""

    task: list[str]
    device: list[str]

    def case(self, name: str, scheme: str, device: Sequence[str] | None = None) -> Case:
        """Returns the case of this scheme, on `device` or else on the user's device.

        No scheme may move a pair back from the end of its range, since that would need reads.
        """
        flags = [f"--model.programming={scheme}"]
        flags += ["--model.programming.recover=false"] * (scheme not in SCHEMES)
        return Case(name, [*self.task, *(self.device if device is None else device), *flags])

    def schemes(self) -> dict[str, Case]:
        return {scheme: self.case(scheme, scheme) for scheme in HELP}

    def ideal(self, reading: Reading) -> Case:
        """Returns the case of an ideal device, whose reads are exact too."""
        exact = {k: v for k, v in vars(Reading()).items() if v != getattr(reading, k)}
        flags = [f"--model.reading.{name}={as_text(value)}" for name, value in exact.items()]
        kept = [flag for flag in self.task if not flag.startswith("--model.reading")]
        return Case("ideal", [*kept, *flags, f"{_DEVICE}=ideal"])

    def improved(self, model: DeviceModel, scheme: str) -> dict[str, Case | None]:
        """Returns a case for each property made ideal, or None where it is ideal already."""
        return {
            name: self.case(
                f"ideal-{name.split('/')[0].replace(' ', '-')}",
                scheme,
                [*self.device, *_flags(changes)],
            )
            if changes
            else None
            for name, changes in without_flaws(model).items()
        }

    def published(self, model: DeviceModel, scheme: str, few: bool) -> dict[str, Case]:
        """Returns a case for each preset, with the spread of the user's device.

        The presets have no spread of their own.
        """
        spreads = _flags(spreads_of(model))
        names = (
            FEW_PRESETS
            if few
            else [n for n, own in CATALOGUE.items() if own.source and own.for_training]
        )
        return {name: self.case(name, scheme, [f"{_DEVICE}={name}", *spreads]) for name in names}


def _flags(fields: Mapping[str, Any]) -> list[str]:
    return [f"{_DEVICE}.{name}={as_text(value)}" for name, value in fields.items()]
