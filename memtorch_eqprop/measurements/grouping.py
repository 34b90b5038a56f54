"""Decides which ramps belong to one device, and supplies a direction that was not measured."""

from collections.abc import Sequence

from memtorch_eqprop._errors import InputError
from memtorch_eqprop.formats.tables.headings import names_a_cycle
from memtorch_eqprop.measurements.ramps import Ramp, by_device, directions
from memtorch_eqprop.measurements.traces import GUESSED

Parts = list[list[list[Ramp]]]  # by sheet, and by trace
_HOW = {
    "one": "for all ramps",
    "files": "by file or sheet",
    "columns": "by trace",
    "labels": "by their labels",
}


def groupings(parts: Parts) -> dict[str, list[list[Ramp]]]:
    sheets = [[ramp for trace in part for ramp in trace] for part in parts]
    ramps = [ramp for sheet in sheets for ramp in sheet]
    return {
        "one": [ramps],
        "files": sheets,
        "columns": [trace for part in parts for trace in part],
        "labels": list(by_device(ramps).values()),
    }


def assign_devices(parts: Parts, choice: str | None, cycles: bool) -> tuple[list[Ramp], str]:
    """Returns the ramps with their devices named, and a note on how they were grouped.

    `cycles` says that the traces are labelled as cycles, and so are not devices.
    """
    found = groupings(parts)
    names = [group[0].device for group in found["labels"]]
    if choice is None:
        stated = all(name and not name.startswith(GUESSED) for name in names)
        if stated and (len(names) > 1 or not _whole(found["files"])):
            choice = "labels"
        else:
            options = ["labels"] * all(names) + ["columns"] * (not cycles) + ["files"]
            choice = next((name for name in options if _whole(found[name])), "one")
    ramps = []
    for number, group in enumerate(found[choice], 1):
        name = group[0].device.lstrip(f"{GUESSED} ") if choice == "labels" else str(number)
        ramps += [ramp._replace(device=name) for ramp in group]
    count = len(by_device(ramps))
    how = f"{_HOW[choice]} (--devices one, files or columns decides)"
    return ramps, f"{count} device{'s' * (count > 1)}, {how}"


def name_by_labels(labels: Sequence[tuple[str, ...]], traces: list[list[Ramp]]) -> None:
    """Names the device of each row's ramps, in place, after the row's first labels.

    It uses as many labels as it can while every device still has ramps in both directions.
    """
    if all(trace[0].device and not trace[0].device.startswith(GUESSED) for trace in traces):
        return
    for count in range(len(labels[0]), 0, -1):
        names = [" ".join(x for x in own[:count] if not names_a_cycle(x)) for own in labels]
        named = [
            [r._replace(device=GUESSED + name) for r in t]
            for name, t in zip(names, traces, strict=True)
        ]
        if _whole(list(by_device(ramp for trace in named for ramp in trace).values())):
            for trace, ramps in zip(traces, named, strict=True):
                trace[:] = ramps
            return


def _whole(groups: list[list[Ramp]]) -> bool:
    return len(groups) > 1 and all(len(directions(group)) == 2 for group in groups)


def missing_ramps(ramps: Sequence[Ramp], mirror: bool) -> list[Ramp]:
    """Returns mirrored ramps for the devices that were measured in only one direction.

    Without `mirror`, such a device is refused.
    """
    images = []
    for name, own in by_device(ramps).items():
        if len(directions(own)) == 2:
            continue
        if not mirror:
            lacking = "down" if own[0].direction > 0 else "up"
            joined = "--devices one if all ramps are one device's, or " * (
                len(directions(ramps)) == 2
            )
            raise InputError(
                f"Device {name[:40]} has no ramp {lacking}. Add the file that holds those, or add "
                f"{joined}--mirror to assume that it goes {lacking} as it went the other way."
            )
        ends = [end for ramp in own for end in ramp.g[[0, -1]]]
        images += [Ramp(name, ramp.pulses, min(ends) + max(ends) - ramp.g) for ramp in own]
    return images
