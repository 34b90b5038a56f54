"""Turns a table's columns into a network's inputs, by what the training rows hold."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from memtorch_eqprop._errors import InputError, warn
from memtorch_eqprop.data.roles import in_order
from memtorch_eqprop.formats.tables.names import listed

FARTHEST = 6  # standard deviations, beyond which a value is clipped
UNUSUAL = 3  # standard deviations, beyond which most of a column should not lie
SPREAD = 0.5  # the deviation of an input
NARROW = 10  # wider tables are scaled to this many columns' variance, so one rate suits all
MAX_VALUES = 100_000_000  # rows times inputs


def moments(values: np.ndarray) -> dict[str, float]:
    """Returns the mean and deviation of the finite values. A constant's deviation is 0."""
    values = values[np.isfinite(values)]
    if not len(values) or values.min() == values.max():
        return {"mean": float(values[0]) if len(values) else 0.0, "deviation": 0.0}
    size = np.abs(values).max()  # squares of very large or small values would leave the range
    scaled = values / size
    return {"mean": float(scaled.mean() * size), "deviation": float(scaled.std() * size)}


def fit_scaling(columns: Mapping[str, np.ndarray]) -> dict[str, dict[str, Any]]:
    """Returns, for each column of numbers or labels, the plain data that `scale` needs."""
    return {
        name: moments(values) | {"gaps": bool(np.isnan(values).any())}
        if values.dtype.kind == "f"
        else {"categories": in_order(values.tolist())}
        for name, values in columns.items()
    }


def width(column: Mapping[str, Any]) -> int:
    """Returns how many inputs a column takes. One that was constant in training takes none."""
    if "categories" in column:
        return len(column["categories"]) * (len(column["categories"]) > 1)
    return 1 + column["gaps"] if column["deviation"] else 0


def gain(scaling: Mapping[str, Mapping[str, Any]]) -> float:
    """Returns the size of the input that stands for one standard deviation."""
    return SPREAD * min(1, math.sqrt(NARROW / sum(width(c) > 0 for c in scaling.values())))


def scale(
    scaling: Mapping[str, Mapping[str, Any]], columns: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, list[str]]:
    """Returns the inputs, of shape (rows, inputs), and sentences on the cells that were unusual."""
    used = {name: column for name, column in scaling.items() if width(column)}
    rows, inputs = len(next(iter(columns.values()))), sum(map(width, used.values()))
    if rows * inputs > MAX_VALUES:
        raise InputError(
            f"{rows:,} rows of {inputs:,} inputs are over the limit of {MAX_VALUES:,} values. Use "
            "fewer rows, or leave out a column of many categories with --data.ignore."
        )
    parts, missing, unseen, far, clipped = [], [], [], [], 0
    for name, column in used.items():
        values = columns[name]
        if "categories" in column:
            gaps = values == ""
            places = {category: place for place, category in enumerate(column["categories"])}
            codes = np.array([places.get(value, -1) for value in values])
            parts.append(codes[:, None] == np.arange(len(places)))
            if new := in_order(values[(codes < 0) & ~gaps].tolist()):
                unseen.append(
                    f"Categories of '{name}' that training did not see, and that count as none of "
                    f"the known ones: {listed(new)}."
                )
        else:
            gaps = np.isnan(values)
            scores = np.where(gaps, 0, (values - column["mean"]) / column["deviation"])
            clipped += int((np.abs(scores) > FARTHEST).sum())
            far += [name] * _is_far(values[~gaps], column["mean"], column["deviation"])
            parts.append(scores.clip(-FARTHEST, FARTHEST)[:, None])
            parts += [gaps[:, None]] * column["gaps"]
        missing += [f"{name} ({gaps.sum():,})"] * bool(gaps.any())
    if far:
        warn(
            f"These columns lie far from what training saw: {listed(far)}. Check their units, and "
            "give --data.decimal if a point or comma in them marks thousands."
        )
    notes = []
    if missing:
        names = listed(missing)
        notes += [f"Missing cells: {names}. A missing number counts as the training mean."]
    if clipped:
        limit = f"{FARTHEST} standard deviations from the training mean"
        notes += [f"Values clipped to {limit}: {clipped:,}."]
    return np.concatenate(parts, 1, dtype=np.float32) * gain(scaling), notes + unseen


def _is_far(values: np.ndarray, mean: float, deviation: float) -> bool:
    """Returns whether most values are outliers, or all are in a far larger unit than training's."""
    if not len(values):
        return False
    shrunk = abs(mean) > deviation and 0 < 100 * np.abs(values).max() < abs(mean)
    return bool(shrunk or np.median(np.abs(values - mean)) > UNUSUAL * deviation)
