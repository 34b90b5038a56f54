"""Decides what each column of a table is for: the target, a number, a category or nothing."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from memtorch_eqprop._errors import InputError
from memtorch_eqprop.data.counters import FEWEST, is_counter, is_sorted, is_timestamp, names_stamp
from memtorch_eqprop.data.dates import are_dates
from memtorch_eqprop.formats.tables.names import listed
from memtorch_eqprop.formats.tables.records import Records
from memtorch_eqprop.formats.tables.values import is_missing, parse_numbers

MAX_CATEGORIES = 100  # in a column that no flag names
MAX_CLASSES = 1000
FEW_CLASSES = 20  # whole numbers with at most so many values are taken as classes
_IDS = "IDs"
_TARGET = re.compile(r"target|labels?|class", re.IGNORECASE)
_ID = re.compile(r"(?i:(.*[\W_])?(id|uuid)|id[\W_].*|unnamed: 0)|.*[a-z](Id|ID)")


class Roles(NamedTuple):
    target: str
    regression: bool
    numbers: list[str]
    categories: list[str]
    dates: list[str]  # that are learned from, as seconds
    ids: list[str]
    unused: dict[str, str]  # with the reason for each
    ordered: list[str]  # the numbers by which the rows are sorted

    def report(self) -> Iterator[str]:
        """Yields sentences on how the columns are taken."""
        groups = {
            "Numeric columns": listed(self.numbers + self.dates),
            "Categorical columns": listed(self.categories),
            "IDs and running numbers, not learned from": listed(self.ids, 50),
            "Columns left out": listed((f"{n} ({why})" for n, why in self.unused.items()), 50),
        }
        yield from (f"{title}: {names}." for title, names in groups.items() if names)
        if self.ids or set(self.unused.values()) - {"as asked", "empty"}:
            yield "To learn from such a column all the same, name it in --data.keep."
        if self.ordered:
            yield (
                f"Learned from, though the rows are sorted by them: {listed(self.ordered)}. If one "
                "only tells when a row was recorded, name it in --data.ignore."
            )


def find_roles(
    table: Records,
    target: str | None,
    kind: str | None,
    features: Sequence[str],
    ignore: Sequence[str],
    categorical: Sequence[str],
    keep: Sequence[str],
) -> Roles:
    """Returns what each column is for. The arguments after the table are those of `TableData`."""
    features = [table.require(name, "data.features") for name in features]
    ignore = [table.require(name, "data.ignore") for name in ignore]
    categorical = [table.require(name, "data.categorical") for name in categorical]
    kept = {table.require(name, "data.keep") for name in keep}
    asked, ignored, as_categories = {*features, *categorical, *kept}, set(ignore), set(categorical)
    if both := kept & ignored:
        raise InputError(f"'{min(both)}' is in data.keep and in data.ignore. Take it out of one.")
    if len(table.columns) < 2:
        raise InputError(
            f"{table.path} has a single column. Save the features and the target as columns, "
            "with commas, semicolons or tabs between them."
        )
    taken = {*features, *ignore, *kept}
    target = table.require(target, "data.target") if target else _target(table, taken)
    if target in features + ignore:
        raise InputError(f"'{target}' is the target. Take it out of data.features and data.ignore.")
    regression = kind == "numbers" or (
        kind is None and target not in categorical and _is_quantity(table, target)
    )
    roles = Roles(target, regression, [], [], [], [], {}, [])
    for place, (name, cells) in enumerate(table.columns.items()):
        if name == target:
            continue
        values, wrong = parse_numbers(cells)
        filled = [cell for cell in cells if not is_missing(cell)]
        distinct, numeric = len(set(filled)), np.isfinite(values).sum() > len(wrong)
        dated = not numeric and are_dates([cells[row] for row in wrong])
        free = name not in asked and len(table.columns) > 2
        reason = _not_a_feature(name, values, numeric) if free else None
        names_rows = not numeric and place == 0 and distinct == len(cells)
        if reason == _IDS or (free and names_rows):
            roles.ids.append(name)
        elif name in ignored or (features and name not in asked):
            roles.unused[name] = "as asked"
        elif not filled:
            roles.unused[name] = "empty"
        elif name in as_categories:
            roles.categories.append(name)
        elif reason or (dated and name not in asked):
            roles.unused[name] = reason or "dates or times"
        elif dated and name in kept:
            roles.dates.append(name)
        elif numeric:
            table.numbers(name, ", or name the column in --data.categorical or --data.ignore")
            roles.numbers.append(name)
            if name not in asked and distinct >= FEWEST and is_sorted(values):
                roles.ordered.append(name)
        elif name not in asked and distinct > min(MAX_CATEGORIES, max(len(filled) // 2, 2)):
            roles.unused[name] = f"{distinct:,} different texts"
        else:
            roles.categories.append(name)
    return roles


def _target(table: Records, taken: set[str]) -> str:
    free = [name for name in table.columns if name not in taken] or list(table.columns)
    if "null" in free:
        raise InputError(
            f"{table.path} has a column named null, a word that unsets a flag. Choose the target "
            "with --data.target, and write that name as '\"null\"'."
        )
    named = [name for name in free if _TARGET.fullmatch(name)]
    if len(named) == 1:
        return named[0]
    last, cells = free[-1], table.columns[free[-1]]
    if named and last not in named:
        raise InputError(f"{table.path} has both {' and '.join(named)}. Choose with --data.target.")
    is_id = _ID.fullmatch(last) and not re.match("(?i)class|label", last)
    if is_id or names_stamp(last) or (len(set(cells)) > FEW_CLASSES and are_dates(cells)):
        fault = "looks like an ID" if is_id else "holds dates or times"
        raise InputError(
            f"The last column of {table.path}, '{last}', {fault}. Name the column to predict with "
            "--data.target."
        )
    return last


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


def _not_a_feature(name: str, values: np.ndarray, numeric: bool) -> str | None:
    """Returns what the column holds, if it only says which row this is or when it was recorded."""
    if _ID.fullmatch(name) and not (numeric and (values % 1 > 0).any()):  # Id may be a current
        return _IDS
    if numeric and is_timestamp(name, values):
        return "timestamps"
    return _IDS if numeric and is_counter(name, values) else None


def match_columns(table: Records, names: Sequence[str]) -> dict[str, str]:
    """Returns the table's own name for each of these that it has. No column stands for two."""
    found = {name: own for name in names if (own := table.find(name)) is not None}
    claims = Counter(found.values())
    return {name: own for name, own in found.items() if own == name or claims[own] == 1}


def in_order(labels: Sequence[str]) -> list[str]:
    """Returns the distinct labels in natural order, with 2 before 10."""
    return sorted(set(labels), key=lambda s: (re.sub(r"\d+", lambda n: n[0].zfill(12), s), s))
