"""The cases of an assessment: the schemes, the device without each flaw, and the presets."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from memtorch_eqprop._classes import is_built_in
from memtorch_eqprop.assessment.flaws import spreads_of, without_flaws
from memtorch_eqprop.assessment.study import Case
from memtorch_eqprop.crossbar import Reading, UpdateScheme
from memtorch_eqprop.crossbar.programming.base import NAMED
from memtorch_eqprop.crossbar.programming.factory import as_programming, scheme_path
from memtorch_eqprop.devices import DeviceModel
from memtorch_eqprop.devices.presets import CATALOGUE
from memtorch_eqprop.sweeps.trial import Trial

_SCHEMES = {
    name: kind() if scheme_path(name) else kind(as_programming(name))
    for name, kind in NAMED.items()
}
# The schemes that are compared are those that state the digital help which they need.
HELP = {name: scheme.digital_help for name, scheme in _SCHEMES.items() if scheme.digital_help}
UNAIDED = [name for name in HELP if _SCHEMES[name].unaided]
PROBES = ("pulse-trains", "stochastic", "accumulate")  # devices are compared on the first that runs
FEW_PRESETS = ("tbfe", "pcmo", "ag-asi", "epiram")
_DEVICE = "model.memristor"


class Plan(NamedTuple):
    """Derives the cases from the run of the task on the user's device."""

    spec: Trial

    def case(self, name: str, scheme: str, device: Trial | None = None) -> Case:
        """Returns the case of this scheme, on the run `device` or else on the user's device.

        No scheme may move a pair back from the end of its range, since that would need reads.
        """
        unread = {} if scheme_path(scheme) else {"model.programming.recover": False}
        spec = (device or self.spec).without("model.programming")
        return Case(name, spec.changed({"model.programming": scheme} | unread))

    @property
    def own_scheme(self) -> Any:
        """The class of the user's own scheme, or None."""
        kind = self.spec.settings.own_class("model.programming", UpdateScheme)
        return None if kind is None or is_built_in(kind) else kind

    def schemes(self) -> dict[str, Case]:
        cases = {scheme: self.case(scheme, scheme) for scheme in HELP}
        own = [self.own_scheme.__name__] if self.own_scheme else []
        return cases | {name: Case(name, self.spec) for name in own}

    def ideal(self, reading: Reading) -> Case:
        """Returns the case of an ideal device, whose reads are exact too."""
        exact = {
            f"model.reading.{name}": None if name == "stages" else value
            for name, value in vars(Reading()).items()
            if value != getattr(reading, name)
        }
        return Case("ideal", self._on("ideal").without("model.reading").changed(exact))

    def improved(self, model: DeviceModel, scheme: str) -> dict[str, Case | None]:
        """Returns a case for each property made ideal, or None where it is ideal already."""
        cases: dict[str, Case | None] = {}
        for flaw, changes in without_flaws(model).items():
            name = f"ideal-{flaw.split('/')[0].replace(' ', '-')}"
            cases[flaw] = self.case(name, scheme, _with(self.spec, changes)) if changes else None
        return cases

    def published(self, model: DeviceModel, scheme: str, few: bool) -> dict[str, Case]:
        """Returns a case for each preset, with the spread of the user's device.

        The presets have no spread of their own.
        """
        every = [name for name, own in CATALOGUE.items() if own.source and own.for_training]
        return {
            name: self.case(name, scheme, _with(self._on(name), spreads_of(model)))
            for name in (FEW_PRESETS if few else every)
        }

    def _on(self, preset: str) -> Trial:
        return self.spec.without(f"{_DEVICE}.").changed({_DEVICE: preset})


def _with(spec: Trial, fields: Mapping[str, Any]) -> Trial:
    return spec.changed({f"{_DEVICE}.{name}": value for name, value in fields.items()})
