"""A user's own table, with classes or numbers to predict."""

import dataclasses
import functools
import math
import re
from collections import Counter
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from memtorch_eqprop._encodings import misreadings
from memtorch_eqprop._errors import InputError, check_choice, check_number
from memtorch_eqprop.data.dates import read_seconds
from memtorch_eqprop.data.examples import ExampleData, Examples
from memtorch_eqprop.data.labels import read_labels
from memtorch_eqprop.data.roles import MAX_CLASSES, find_roles, in_order, match_columns
from memtorch_eqprop.data.scaling import fit_scaling, gain, moments, scale, width
from memtorch_eqprop.data.splitting import keys_of
from memtorch_eqprop.formats.tables.names import listed
from memtorch_eqprop.formats.tables.records import Records, read_records
from memtorch_eqprop.formats.tables.values import is_missing

STRATA = 10  # ranges of a numeric target, each of which is split in the same shares


class TableData(ExampleData):
    """A table with a row for each example.

    Args:
        path: A CSV file, a workbook or an npz file.
        target: The column to predict; null for one named target, label or class, or else the last.
        kind: Whether the target holds classes or numbers; null to go by its values.
        features: The only columns to learn from; empty for all but IDs, times and free text.
        ignore: Columns to leave out.
        categorical: Columns to take as categories, even if they hold numbers.
        sheet: The workbook's sheet to read.
        decimal: The decimal mark, where the file leaves it open.
        header: Whether the first row names the columns; null to go by its cells.
        validation_share: The share of the rows that is held out for validation.
        test_share: The share that is held out for the test.
        batch_size: Rows per weight update.
        jitter: Noise on the training inputs, against overfitting. It is multiplied by
            sqrt(columns / rows), and is in standard deviations.
        keep: Columns to learn from as well, though they look like IDs, counters or times.
    """

    noun = "rows"

    def __init__(
        self,
        path: str | None = None,
        target: str | None = None,
        kind: Literal["classes", "numbers"] | None = None,
        features: tuple[str, ...] = (),
        ignore: tuple[str, ...] = (),
        categorical: tuple[str, ...] = (),
        sheet: str | None = None,
        decimal: Literal["point", "comma"] | None = None,
        header: bool | None = None,
        validation_share: float = 0.1,
        test_share: float = 0.2,
        batch_size: int = 16,
        jitter: float = 1.0,
        keep: tuple[str, ...] = (),
    ) -> None:
        super().__init__(path, validation_share, test_share, batch_size)
        check_choice("data.kind", kind or "classes", ("classes", "numbers"))
        check_choice("data.decimal", decimal or "point", ("point", "comma"))
        check_number("data.jitter", jitter, 0)
        self.sheet, self.decimal, self.header, self.jitter = sheet, decimal, header, jitter
        lists = {"features": features, "ignore": ignore, "categorical": categorical, "keep": keep}
        self.choices: dict[str, Any] = {"target": target if target is None else str(target)}
        self.choices |= {"kind": kind} | {key: list(map(str, own)) for key, own in lists.items()}

    @property
    def inputs(self) -> int:
        return sum(map(width, self.fitted()["columns"].values()))

    @property
    def classes(self) -> int | None:
        """The number of classes, or None if the target holds numbers."""
        return len(self.fitted()["labels"]) if "labels" in self.fitted() else None

    def read(self, path: Path, stage: str) -> tuple[Tensor, Tensor]:
        trained = self.encoding.get("file_columns", [])
        table = read_records(path, self.sheet, self.decimal, self.header, trained)
        self.say(f"{path}: {len(table.lines):,} rows of {len(table.columns):,} columns.")
        self.say(*table.notes)
        if self.encoding:
            plan, table = self.encoding, self._as_in_training(table, stage)
        else:
            plan = self._plan(table)
        numbers = {*plan["numbers"], *[plan["target"]] * plan["regression"]}
        dates = set(plan.get("dates", ()))

        def values(name: str) -> np.ndarray:
            if name in dates:
                return _seconds(table, name)
            return table.numbers(name) if name in numbers else self._labels(table, name, plan)

        columns = {name: values(name) for name in plan["features"]}
        if stage == "predict" and self.encoding:
            place = "row" if path.suffix.lower() == ".npz" else "line"
            ids = {name: table.columns[name] for name in plan["ids"] if name in table.columns}
            self.names = {f"{place} in the file" if place in ids else place: table.lines} | ids
            return self._scaled(columns), torch.zeros(len(table.lines))

        target = values(plan["target"])
        known = ~np.isnan(target) if plan["regression"] else target != ""
        if not known.any():
            raise InputError(
                f"The target '{plan['target']}' in {path} is empty. Fill it, or use predict."
            )
        if not known.all():
            lines = listed(np.array(table.lines)[~known])
            self.say(f"Left out for want of a target: the rows on lines {lines}.")
        columns, target = {name: values[known] for name, values in columns.items()}, target[known]
        if not self.encoding:
            self._check_target(plan, target)
        ranks = np.searchsorted(np.sort(target), target)
        strata = ranks * STRATA // len(ranks) if plan["regression"] else ranks
        train = self.assign(_keys([*columns.values(), target]), strata, stage)
        if not self.encoding:
            untested = set(target) - set(target[self._splits["test"]])
            if untested and not plan["regression"]:
                rare = listed(in_order(list(untested)))
                self.say(f"Classes that are learned, but too rare to be tested: {rare}.")
            seen = {name: values[train] for name, values in columns.items()}
            self._fit(plan, seen, target[train])
            if stage == "predict":
                return self.read(path, stage)
        return self._scaled(columns), self._encoded(target)

    def varied(self, block: Examples, random: torch.Generator) -> Examples:
        scaling = self.encoding["columns"]
        crowding = min(sum(width(c) > 0 for c in scaling.values()) / len(self._splits["train"]), 1)
        deviation = self.jitter * math.sqrt(crowding) * gain(scaling)
        noise = deviation * torch.randn(block.inputs.shape, generator=random)
        return block._replace(inputs=block.inputs + noise)

    def _plan(self, table: Records) -> dict[str, Any]:
        roles = find_roles(table, **self.choices)
        self.say(*roles.report())
        return {
            **{key: getattr(roles, key) for key in ("target", "regression", "numbers", "ids")},
            # Sorted, so that the order of the columns does not matter.
            "features": sorted(roles.numbers + roles.dates + roles.categories),
            "dates": roles.dates,
            "spellings": {},  # the labels of each column, with those that are held out
            "per_cent": table.per_cent,
            "choices": self.choices,
            "file_columns": list(table.columns),
        }

    def _labels(self, table: Records, name: str, plan: dict[str, Any]) -> np.ndarray:
        known = plan.get("spellings", {}).get(name)
        if known is None and self.encoding:
            is_target = name == plan["target"]
            known = plan["labels"] if is_target else plan["columns"][name]["categories"]
        labels, notes = read_labels(name, table.columns[name], known)
        self.say(*notes)
        if known is None:
            plan["spellings"][name] = in_order(labels)
        return np.array(labels, object)

    def _as_in_training(self, table: Records, stage: str) -> Records:
        """Returns the columns that training knew, under the names that they had there."""
        plan = self.encoding
        same = {"target": plan["target"], "kind": "numbers" if plan["regression"] else "classes"}
        for name, value in self.choices.items():
            if value and value not in (plan["choices"].get(name), same.get(name)):
                raise InputError(
                    f"The checkpoint was not trained with data.{name} {value}. Leave that out, "
                    "or train anew."
                )
        if "spellings" not in plan:
            table = _spelt_as_stored(table, plan)
        own = match_columns(table, plan["file_columns"]) if table.named else {}
        nameless = all(re.fullmatch(r"column \d+", name) for name in plan["file_columns"])
        if not table.named or (nameless and not own):
            own = self._by_place(table)
        elif alike := [f"{found} for {name}" for name, found in own.items() if found != name]:
            self.say(f"Columns taken for those of training: {listed(alike)}.")
        needed = [*plan["features"], *[plan["target"]] * (stage != "predict")]
        if absent := [name for name in needed if name not in own]:
            remedy = "Use predict" if absent == [plan["target"]] else "Name them as in training"
            raise InputError(f"{table.path} lacks the columns {listed(absent)}. {remedy}.")
        matched = set(own.values())
        if new := [name for name in table.columns if name not in matched]:
            self.say(f"Columns that training did not have, and that are left out: {listed(new)}.")
        if (per_cent := plan.get("per_cent", 1)) != table.per_cent and any(
            cell.endswith("%") for found in matched for cell in table.columns[found]
        ):
            self.say("This checkpoint was trained with 25% as 25, so that reading holds instead.")
        columns = {name: table.columns[found] for name, found in own.items()}
        return dataclasses.replace(table, columns=columns, per_cent=per_cent)

    def _by_place(self, table: Records) -> dict[str, str]:
        """Returns the column that stands for each of training's, where names cannot tell."""
        names, target = self.encoding["file_columns"], self.encoding["target"]
        if len(table.columns) == len(names) - 1:
            names = [name for name in names if name != target]
        if len(table.columns) != len(names):
            raise InputError(
                f"{table.path} has {len(table.columns)} columns that names cannot match, but the "
                f"training table had {len(names)}. Add a first row that names them as in training: "
                f"{listed(names)}."
            )
        self.say(f"The columns are taken in the order of training: {listed(names)}.")
        return dict(zip(names, table.columns, strict=True))

    def _check_target(self, plan: dict[str, Any], target: np.ndarray) -> None:
        name, counts = plan["target"], Counter(target.tolist())
        remedy = "Name the column to predict with --data.target"
        if len(counts) < 2:
            raise InputError(f"The target '{name}' in {self.path} has a single value. {remedy}.")
        if plan["regression"]:
            self.say(f"Target: {name}, numbers from {target.min():g} to {target.max():g}.")
            return
        if len(counts) > min(MAX_CLASSES, max(len(target) // 2, 2)):
            raise InputError(
                f"The target '{name}' in {self.path} has {len(counts):,} different values in "
                f"{len(target):,} rows, which are too many classes. {remedy}, or add rows."
            )
        sizes = listed(f"{label} ({counts[label]:,})" for label in in_order(list(counts)))
        self.say(f"Target: {name}, with {len(counts)} classes: {sizes}.")
        if len(counts) > 2 and all(label.lstrip("-").isdecimal() for label in counts):
            self.say("If these numbers are amounts and not classes, add --data.kind numbers.")

    def _fit(
        self, plan: dict[str, Any], columns: dict[str, np.ndarray], target: np.ndarray
    ) -> None:
        scaling = fit_scaling(columns)
        constant = [name for name, column in scaling.items() if not width(column)]
        if len(constant) == len(scaling):
            raise InputError(
                f"{self.path} has no column that varies and can be learned from. Add one, or name "
                "one with --data.keep."
            )
        if constant:
            self.say(f"Constant in the training rows, and so of no effect: {listed(constant)}.")
        own = moments(target) if plan["regression"] else {"labels": in_order(target.tolist())}
        self.encoding = plan | own | {"columns": scaling}

    def _scaled(self, columns: dict[str, np.ndarray]) -> Tensor:
        inputs, notes = scale(self.encoding["columns"], columns)
        self.say(*notes)
        return torch.from_numpy(inputs)

    def _encoded(self, target: np.ndarray) -> Tensor:
        plan = self.encoding
        if plan["regression"]:
            return torch.from_numpy((target - plan["mean"]) / (plan["deviation"] or 1)).float()
        numbers = {label: number for number, label in enumerate(plan["labels"])}
        if new := in_order([label for label in target if label not in numbers]):
            raise InputError(
                f"'{plan['target']}' in {self.path} has classes that the checkpoint does not know: "
                f"{listed(new)}. It knows {listed(numbers)}. Correct or remove those rows."
            )
        return torch.tensor([numbers[label] for label in target])


def _spelt_as_stored(table: Records, plan: dict[str, Any]) -> Records:
    """Returns the table with its names garbled, where an older checkpoint has them like that."""
    categories = (c for column in plan["columns"].values() for c in column.get("categories", ()))
    known = {*plan["file_columns"], *plan.get("labels", ()), *categories}
    if all(map(str.isascii, known)):
        return table

    @functools.cache
    def stored(text: str) -> str:
        return text if text in known else min(misreadings(text) & known, default=text)

    columns = {stored(name): list(map(stored, cells)) for name, cells in table.columns.items()}
    return dataclasses.replace(table, columns=dict(columns))


def _seconds(table: Records, name: str) -> np.ndarray:
    cells = table.columns[name]
    times, *others = read_seconds(cells)
    unread = (n for n, cell in enumerate(cells) if np.isnan(times[n]) and not is_missing(cell))
    if (place := next(unread, 0 if others else None)) is not None:
        raise table.refusal(name, place, "does not settle a date. Write the dates like 2024-03-31")
    return times


def _keys(columns: list[np.ndarray]) -> np.ndarray:
    """Returns a hash of each row.

    Numbers are rounded to seven digits first, so that a row is still recognised after another
    program has saved it.
    """
    texts = [
        [f"{value + 0.0:.7g}" for value in values.tolist()] if values.dtype.kind == "f" else values
        for values in columns
    ]
    return keys_of("\0".join(row).encode(errors="replace") for row in zip(*texts, strict=True))
