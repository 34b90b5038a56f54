"""The properties of a device that an assessment makes ideal, one at a time."""

from typing import Any

from memtorch_eqprop.devices import DeviceModel, Memristor

MANY_LEVELS = 1025
_FIRST_ROWS = ("noise", "bend", "spread")  # a Memristor has these even where they are ideal


def without_flaws(model: DeviceModel) -> dict[str, dict[str, Any]]:
    """Returns, for each property of the device, the fields that would make it ideal.

    Another class than `Memristor` is never said to be free of noise, which its `pulse` may hide.
    """
    finer: dict[str, Any] = {}
    if model.levels and model.levels < MANY_LEVELS / 2:
        finer["levels"] = MANY_LEVELS
        if noise := getattr(model, "range_noise", 0):  # it stays the same share of a step
            finer["range_noise"] = noise * model.steps / (MANY_LEVELS - 1)
    rows: dict[str, Any] = {name: {} for name in _FIRST_ROWS if isinstance(model, Memristor)}
    rows |= {"levels": finer, "on/off ratio": {"g_min": 0.0} if model.g_min else {}}
    return rows | {name: changes for name, changes in model.flaws().items() if changes}


def spreads_of(model: DeviceModel) -> dict[str, Any]:
    """Returns the spreads of its range and steps that a preset can be given too."""
    names = set(Memristor.fields_for("spread")) & set(Memristor.fields_for("range"))
    return {n: getattr(model, n) for n in sorted(names) if getattr(model, n, None) is not None}
