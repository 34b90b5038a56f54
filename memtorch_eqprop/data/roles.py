"""Decides what each column of a table is for: the target, a number, a category or nothing."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from memtorch_eqprop._errors import InputError
from memtorch_eqprop.formats.tables.records import Records, is_missing, parse_numbers

MAX_CATEGORIES = 100  # in a column that no flag names
MAX_CLASSES = 1000
FEW_CLASSES = 20  # whole numbers with at most so many values are taken as classes
_TARGET = re.compile(r"target|labels?|class", re.IGNORECASE)
_ID = re.compile(r"(?i:(.*[\W_])?(id|uuid)|id[\W_].*|unnamed: 0)|.*[a-z](Id|ID)")
_COUNTER = re.compile(r"index|idx|row|no\.?|nr\.?|number|#|sample|column 1", re.IGNORECASE)
_DATE = re.compile(r"\d{4}[-/.]\d\d?[-/.]\d\d?([ T].*)?|\d\d?[-/.]\d\d?[-/.]\d{2,4}( .*)?")


class Roles(NamedTuple):
    target: str
    regression: bool
    numbers: list[str]
    categories: list[str]
    ids: list[str]
    unused: dict[str, str]  # with the reason for each


def find_roles(
    table: Records,
    target: str | None,
    kind: str | None,
    features: Sequence[str],
    ignore: Sequence[str],
    categorical: Sequence[str],
) -> Roles:
    """Returns what each column is for. The arguments after the table are those of `TableData`."""
    features = [table.require(name, "data.features") for name in features]
    ignore = [table.require(name, "data.ignore") for name in ignore]
    categorical = [table.require(name, "data.categorical") for name in categorical]
    if len(table.columns) < 2:
        raise InputError(
            f"{table.path} has a single column. Save the features and the target as columns, "
            "with commas, semicolons or tabs between them."
        )
    target = table.require(target, "data.target") if target else _target(table, features + ignore)
    if target in features + ignore:
        raise InputError(f"'{target}' is the target. Take it out of data.features and data.ignore.")
    regression = kind == "numbers" or (
        kind is None and target not in categorical and _is_quantity(table, target)
    )
    roles = Roles(target, regression, [], [], [], {})
    for place, (name, cells) in enumerate(table.columns.items()):
        if name == target:
            continue
        values, wrong = parse_numbers(cells)
        filled = [cell for cell in cells if not is_missing(cell)]
        distinct, numeric = len(set(filled)), np.isfinite(values).sum() > len(wrong)
        asked = name in features + categorical
        if not asked and len(table.columns) > 2 and _is_id(name, place, values, filled, numeric):
            roles.ids.append(name)
        elif name in ignore or (features and not asked):
            roles.unused[name] = "as asked"
        elif not filled:
            roles.unused[name] = "empty"
        elif name in categorical:
            roles.categories.append(name)
        elif numeric:
            table.numbers(name, ", or name the column in --data.categorical or --data.ignore")
            roles.numbers.append(name)
        elif not asked and all(_DATE.fullmatch(cell) for cell in filled[:100]):
            roles.unused[name] = "dates"
        elif not asked and distinct > min(MAX_CATEGORIES, max(len(filled) // 2, 2)):
            roles.unused[name] = f"{distinct:,} different texts"
        else:
            roles.categories.append(name)
    return roles


def _target(table: Records, taken: list[str]) -> str:
    free = [name for name in table.columns if name not in taken] or list(table.columns)
    named = [name for name in free if _TARGET.fullmatch(name)]
    if len(named) > 1 and free[-1] not in named:
        raise InputError(f"{table.path} has both {' and '.join(named)}. Choose with --data.target.")
    if len(named) != 1 and _ID.fullmatch(free[-1]) and not re.match("(?i)class|label", free[-1]):
        raise InputError(
            f"The last column of {table.path}, '{free[-1]}', looks like an ID. Name the column "
            "to predict with --data.target."
        )
    return named[0] if len(named) == 1 else free[-1]


def _is_quantity(table: Records, target: str) -> bool:
    values, wrong = parse_numbers(table.columns[target])
    if np.isfinite(values).sum() <= len(wrong):
        return False
    values = table.numbers(target, ", or add --data.kind classes")
    values = values[np.isfinite(values)]
    distinct = np.unique(values)
    if (distinct != distinct.round()).any():
        return True
    if len(distinct) <= min(FEW_CLASSES, max(len(values) // 3, 2)):
        return False
    codes = distinct[0] in (0, 1) and (np.diff(distinct) == 1).all()
    if codes and 3 * len(distinct) <= len(values):
        raise InputError(
            f"The target '{target}' in {table.path} holds the whole numbers from {distinct[0]:g} "
            f"to {distinct[-1]:g}. Add --data.kind classes or --data.kind numbers."
        )
    return True


def _is_id(name: str, place: int, values: np.ndarray, filled: list[str], numeric: bool) -> bool:
    unique = len(set(filled)) == len(values)
    if not numeric:
        return bool(_ID.fullmatch(name)) or (unique and place == 0)
    if (values[np.isfinite(values)] % 1).any():
        return False  # such as Id, a drain current
    counts = place == 0 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())
    return bool(_ID.fullmatch(name)) or counts or (unique and bool(_COUNTER.fullmatch(name)))


def as_labels(cells: Sequence[str]) -> list[str]:
    """Returns the cells as labels, spelled alike whichever program saved them.

    For example, 1.0 becomes 1. A missing cell becomes the empty string.
    """
    known = {cell: _label(cell) for cell in set(cells)}
    return [known[cell] for cell in cells]


def _label(cell: str) -> str:
    if is_missing(cell):
        return ""
    if cell.lower() in ("true", "false"):
        return cell.capitalize()
    if re.fullmatch(r"-?\d(\.\d+)?e[-+]\d\d", cell) and math.isfinite(value := float(cell)):
        cell = repr(value)
    return whole[1] if (whole := re.fullmatch(r"(-?\d+)[.,]0+", cell)) else cell


def in_order(labels: Sequence[str]) -> list[str]:
    """Returns the distinct labels in natural order, with 2 before 10."""
    return sorted(set(labels), key=lambda s: (re.sub(r"\d+", lambda n: n[0].zfill(12), s), s))
