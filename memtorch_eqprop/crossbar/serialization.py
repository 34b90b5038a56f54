"""What a state dict says about its conductances, and whether they suit another device or scheme."""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from memtorch_eqprop._classes import is_reference, unpack
from memtorch_eqprop._errors import InputError, check_format, warn
from memtorch_eqprop.crossbar.layout import Layout, gain_of
from memtorch_eqprop.devices.model import DeviceModel
from memtorch_eqprop.ops.reading import AVERAGED

FORMAT = 1


class Description(NamedTuple):
    """What a crossbar's extra state says: its device's class and fields, and then its own."""

    name: str
    fields: dict[str, Any]
    max_weight: float
    counts: list[int] | None
    ranges: list[float | None] | None  # of its converters, if they were calibrated
    paired: bool

    def weights_for(self, crossbar: Layout, difference: Tensor) -> Tensor:
        """Returns what another crossbar should hold for these stored values of G+ - G-."""
        fields = self.fields
        each = self.max_weight / fields.get("parallel", 1)
        gain = gain_of(fields["g_min"], fields["g_max"], each) if self.paired else 1
        return crossbar.carried_over(difference * gain, self.max_weight)


def weights_in(state: Mapping[str, Tensor], prefix: str, crossbar: Layout) -> Tensor:
    """Returns the weights stored under `prefix`, on any memristor, as `crossbar` should hold
    them.
    """
    difference = state[f"{prefix}g_pos"] - state[f"{prefix}g_neg"]
    return decode(state[f"{prefix}_extra_state"]).weights_for(crossbar, difference)


def encode(crossbar: Layout, ranges: Any) -> Tensor:
    """Returns the crossbar's description as a tensor of JSON bytes.

    A state dict then holds only tensors. Counts are padded, so that the size stays fixed as they
    grow.
    """
    model, tally = crossbar.memristor, crossbar.tally
    description = {"format": FORMAT, "memristor": model.describe()}
    description["max_weight"] = crossbar.max_weight
    counts = [0] * len(tally) if tally.is_meta else tally.tolist()
    description["tally"] = " ".join(f"{count:019d}" for count in counts)
    description |= {"ranges": ranges} if any(ranges) else {}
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


def is_same_device(name: str, fields: dict[str, Any], own: DeviceModel) -> bool:
    """Returns whether a stored device equals `own`, apart from read noise and drift.

    A field that was not stored has its default.
    """
    values = json.loads(json.dumps(dataclasses.asdict(own)))
    defaults = {field.name: field.default for field in dataclasses.fields(own)}
    return name == type(own).__name__ and all(
        fields[key] == values.get(key) if key in fields else getattr(own, key) == defaults[key]
        for key in {*values, *fields} - set(own.fields_for("read"))
    )


def holds_alike(a: DeviceModel, b: DeviceModel) -> bool:
    """Whether conductances that were programmed on one are possible on the other."""
    names = a.fields_for("range") + b.fields_for("range")
    return all(getattr(a, name, None) == getattr(b, name, None) for name in names)


def adapt_parts(state: dict[str, Any], prefix: str, crossbar: Layout) -> None:
    """Edits a state dict so that it loads despite another scheme or number of parallel devices."""
    if f"{prefix}g_pos" not in state:
        return
    for name in ("scheme", "bank"):
        inner, part = f"{prefix}{name}.", getattr(crossbar, name)
        theirs = {key: state[key] for key in state if key.startswith(inner)}
        if _layout(theirs) == _layout({} if part is None else part.state_dict(prefix=inner)):
            continue
        if name == "scheme":
            warn(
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
