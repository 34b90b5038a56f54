"""What a state dict says about its conductances, and whether they suit another device or scheme."""

import dataclasses
import json
import math
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from memtorch_eqprop._classes import is_reference, unpack
from memtorch_eqprop._errors import InputError, check_format
from memtorch_eqprop.devices.memristor import PARTIAL_SPREADS
from memtorch_eqprop.devices.model import READ_EFFECTS, DeviceModel
from memtorch_eqprop.ops.reading import AVERAGED
from memtorch_eqprop.ops.settings import Count

if TYPE_CHECKING:
    from memtorch_eqprop.crossbar.array import Crossbar

FORMAT = 1
# The fields that decide which conductances a device can hold.
_HOLDING = (
    "g_min",
    "g_max",
    "levels",
    "spread",
    *PARTIAL_SPREADS,
    "stuck_low",
    "stuck_high",
    "parallel",
)


_IDEAL_GAIN = 2.0**14  # a power of two, so that a weight survives the trip through siemens exactly


def gain_of(g_min: float, g_max: float, max_weight: float) -> float:
    """Returns the weight per siemens at which the conductance range spans `max_weight`."""
    return _IDEAL_GAIN if math.isinf(g_max) else max_weight / (g_max - g_min)


class Description(NamedTuple):
    """What a crossbar's extra state says: its device's class and fields, and then its own."""

    name: str
    fields: dict[str, Any]
    max_weight: float
    counts: list[int] | None
    ranges: list[float | None] | None  # of its converters, if they were calibrated
    paired: bool

    def weights_for(self, crossbar: "Crossbar", difference: Tensor) -> Tensor:
        """Returns what another crossbar should hold for these stored values of G+ - G-."""
        fields = self.fields
        each = self.max_weight / fields.get("parallel", 1)
        gain = gain_of(fields["g_min"], fields["g_max"], each) if self.paired else 1
        return crossbar.carried_over(difference * gain, self.max_weight)


def weights_in(state: Mapping[str, Tensor], prefix: str, crossbar: "Crossbar") -> Tensor:
    """Returns the weights stored under `prefix`, on any memristor, as `crossbar` should hold
    them.
    """
    difference = state[f"{prefix}g_pos"] - state[f"{prefix}g_neg"]
    return decode(state[f"{prefix}_extra_state"]).weights_for(crossbar, difference)


def encode(crossbar: "Crossbar", ranges: Any) -> Tensor:
    """Returns the crossbar's description as a tensor of JSON bytes.

    A state dict then holds only tensors. Counts are padded, so that the size stays fixed as they
    grow.
    """
    model, tally = crossbar.memristor, crossbar.tally
    description = {"format": FORMAT, "memristor": model.describe()}
    description["max_weight"] = crossbar.max_weight
    counts = [0] * len(tally) if tally.is_meta else tally.tolist()
    description["tally"] = " ".join(f"{count:019d}" for count in counts)
    description |= {"ranges": ranges} if ranges else {}
    description |= {} if crossbar.paired else {"paired": False}
    return torch.tensor(list(json.dumps(description).encode()), dtype=torch.uint8, device="cpu")


def decode(state: Tensor) -> Description:
    if state.is_floating_point() and not state.equal(state.round()):
        raise InputError(AVERAGED)
    stored = json.loads(bytes(state.long().tolist()))
    check_format("The stored crossbar", stored["format"], FORMAT)
    device = stored["memristor"]
    path, fields = unpack(device) if is_reference(device) else ("Memristor", device)
    counts = list(map(int, stored["tally"].split())) if "tally" in stored else None
    name, ranges, paired = path.rpartition(".")[2], stored.get("ranges"), stored.get("paired", True)
    return Description(name, fields, stored["max_weight"], counts, ranges, paired)


def restore(crossbar: "Crossbar", state: Tensor) -> None:
    """Runs after the buffers are loaded. Weights stored on another device are written anew."""
    found = decode(state)
    if found.paired != crossbar.paired:
        raise InputError(
            "A resistive network has one device for each synapse, and other layers have two. "
            "Load the state into the kind of network that it came from."
        )
    crossbar.tally = torch.tensor(found.counts or [0] * len(Count), device=crossbar.g_pos.device)
    if found.counts is None:
        crossbar.tally[Count.UNCOUNTED] = crossbar.writes
    crossbar.set_ranges(*found.ranges or (None, None))
    if math.isfinite(found.fields["g_max"]) or crossbar.memristor.ideal:
        crossbar.rescale(found.max_weight)
    if not is_same_device(found.name, found.fields, crossbar.memristor):
        warnings.warn(
            "The weights were stored on another memristor, and are written to this one by "
            "program-and-verify.",
            stacklevel=3,
        )
        crossbar.start_over(found.weights_for(crossbar, crossbar.g_pos - crossbar.g_neg))


def is_same_device(name: str, fields: dict[str, Any], own: DeviceModel) -> bool:
    """Returns whether a stored device equals `own`, apart from read noise and drift.

    A field that was not stored has its default.
    """
    values = json.loads(json.dumps(dataclasses.asdict(own)))
    defaults = {field.name: field.default for field in dataclasses.fields(own)}
    return name == type(own).__name__ and all(
        fields[key] == values.get(key) if key in fields else getattr(own, key) == defaults[key]
        for key in {*values, *fields} - set(READ_EFFECTS)
    )


def holds_alike(a: DeviceModel, b: DeviceModel) -> bool:
    """Whether conductances that were programmed on one are possible on the other."""
    return all(getattr(a, name, None) == getattr(b, name, None) for name in _HOLDING)


def adapt_parts(state: dict[str, Any], prefix: str, crossbar: "Crossbar") -> None:
    """Edits a state dict so that it loads despite another scheme or number of parallel devices."""
    if f"{prefix}g_pos" not in state:
        return
    for name in ("scheme", "bank"):
        inner, part = f"{prefix}{name}.", getattr(crossbar, name)
        theirs = {key: state[key] for key in state if key.startswith(inner)}
        if _layout(theirs) == _layout({} if part is None else part.state_dict(prefix=inner)):
            continue
        if name == "scheme":
            warnings.warn(
                "The weights were stored with another update scheme, so this one starts anew.",
                stacklevel=2,
            )
            part.setup(crossbar)
        for key in theirs:
            del state[key]
        state.update({} if part is None else part.state_dict(prefix=inner))


def _layout(state: dict[str, Any]) -> dict[str, Any]:
    sized = {key: value for key, value in state.items() if not key.endswith("_extra_state")}
    return {key: getattr(value, "shape", None) for key, value in sized.items()}
