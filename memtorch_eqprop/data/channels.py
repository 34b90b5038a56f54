"""The channels of a signal in a user's file, which are known again by their names."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

import numpy as np

from memtorch_eqprop._errors import InputError, check_choice, warn
from memtorch_eqprop.data.blocks import OneBlockData
from memtorch_eqprop.data.dates import are_dates
from memtorch_eqprop.data.examples import tell
from memtorch_eqprop.data.roles import match_columns
from memtorch_eqprop.data.timeline import CALENDAR, DATES, check_steps, find_clocks
from memtorch_eqprop.formats.tables.cells import read_sheets
from memtorch_eqprop.formats.tables.names import column_key, listed
from memtorch_eqprop.formats.tables.records import Records, read_numbers, read_records
from memtorch_eqprop.formats.tables.sheets import after_gaps
from memtorch_eqprop.formats.tables.values import parse_numbers

FEWEST = 4  # steps


class ChannelData(OneBlockData):
    """The base of the data modules whose file has a row for each step.

    A subclass makes its cached `block` from `read_channels`.

    Attributes:
        layout: What a checkpoint keeps of the first file: the names of its `channels` and of all
            its `columns`, whether it `named` them, and the `pace` of its times. If it knows no
            names, their `count`.
    """

    def __init__(
        self,
        path: str | None,
        channels: tuple[str, ...],
        ignore: tuple[str, ...],
        sheet: str | None,
        decimal: Literal["point", "comma"] | None,
        header: bool | None,
    ) -> None:
        super().__init__()
        check_choice("data.decimal", decimal or "point", ("point", "comma"))
        self.path, self.channels = path, list(map(str, channels))
        self.ignore = list(map(str, ignore))
        self.sheet, self.decimal, self.header = sheet, decimal, header
        self.layout: dict[str, Any] = {}
        self._said: set[str] = set()

    def read_channels(self) -> np.ndarray:
        """Returns the file's values, of shape (channels, steps), in the order of training."""
        table = self._table(Path(str(self.path)).expanduser())
        if (steps := len(table.lines)) < FEWEST:
            raise InputError(
                f"{table.path} has {steps} samples. Give at least {FEWEST}, one to a line."
            )
        self.say(f"{table.path}: {steps:,} steps.", *table.notes)
        chosen = self._chosen(table)
        ignored = {
            table.find(name) if self.layout else table.require(name, "data.ignore")
            for name in self.ignore
        }
        taken = {*ignored, *chosen}
        others = [name for name in table.columns if name not in taken]
        alone = len(table.columns) == 1 and "channels" not in self.layout
        clocks = {} if alone else find_clocks(table, others, guess=not chosen)
        names = chosen or self._found(table, [name for name in others if name not in clocks])
        clocks = {name: kind for name, kind in clocks.items() if name not in names}
        self._report(table, names, clocks)
        pace = self._pace(table, clocks)
        values = np.array([_channel(table, name) for name in names])
        if "channels" not in self.layout:
            self.layout = {"channels": names, "columns": list(table.columns), "named": table.named}
            self.layout["pace"] = pace
        return values

    def say(self, *lines: str) -> None:
        tell(lines, self._said)

    def _table(self, path: Path) -> Records:
        known = self.layout["columns"] if self.layout.get("named") else []
        try:
            table = read_records(path, self.sheet, self.decimal, self.header, known)
        except InputError:
            if self.sheet or self.header:
                raise
            with suppress(InputError):
                table = read_numbers(path)
                if all(not parse_numbers(c)[1] or are_dates(c) for c in table.columns.values()):
                    return table
            raise
        cells = (cell for column in table.columns.values() for cell in column)
        # Two columns of whole numbers may be one with decimal commas.
        split = len(table.columns) == 2 and all(re.fullmatch(r"[-+\deE]*", c) for c in cells)
        in_doubt = (split and self.decimal != "point") or len(table.lines) == 1
        if in_doubt and not table.named and not self.sheet:
            return read_numbers(path)
        return table

    def _chosen(self, table: Records) -> list[str]:
        """Returns the channels that training or `channels` names, or none if neither can."""
        trained, columns = self.layout.get("channels", []), list(table.columns)
        own = list(dict.fromkeys(map(table.find, self.channels)))
        if trained and table.named and self.layout["named"]:
            found = match_columns(table, trained)
            if len(found) == len(trained) and set(own) <= {*found.values(), None}:
                return [found[name] for name in trained]
        elif trained and not table.named and len(columns) == len(self.layout["columns"]):
            by_place = dict(zip(self.layout["columns"], columns, strict=True))
            self.say(f"The columns are taken in the order of training: {listed(by_place)}.")
            return [by_place[name] for name in trained]
        if trained and None in own:
            return []
        return list(dict.fromkeys(table.require(name, "data.channels") for name in self.channels))

    def _found(self, table: Records, candidates: list[str]) -> list[str]:
        """Returns the columns of numbers, if they can stand for the channels of training."""
        parsed = {name: parse_numbers(table.columns[name]) for name in candidates}
        names = [name for name, (v, wrong) in parsed.items() if np.isfinite(v).sum() > len(wrong)]
        if not names:
            raise InputError(
                f"{table.path} has no column of numbers but its times. Save one, or name one "
                "with --data.channels."
            )
        if len(names) < self.layout.get("count", 0):
            # That training left out a first column that rose, and took other times for channels.
            columns = list(table.columns)
            rises = not (np.diff(parse_numbers(table.columns[columns[0]])[0]) <= 0).any()
            if len(columns) - rises == self.layout["count"]:
                return columns[rises:]
        if not (trained := self.layout.get("channels")):
            return names
        found = match_columns(table, trained) if table.named else {}
        by_name = table.named and self.layout["named"]
        if len(names) != len(trained) or (by_name and len(names) > 1):
            absent = listed(name for name in trained if name not in found) or listed(trained)
            raise InputError(
                f"{table.path} lacks the channels {absent}. Name the columns as in training, or "
                f"list those that stand for {listed(trained)} with --data.channels."
            )
        if by_name:
            warn(f"{table.path} has no column '{trained[0]}', so '{names[0]}' is taken for it.")
        return names

    def _report(self, table: Records, names: list[str], clocks: dict[str, str]) -> None:
        trained = self.layout.get("channels", names)
        if len(trained) != len(names):
            raise InputError(
                f"The checkpoint was trained on the channels {listed(trained)}. List as many in "
                "--data.channels, or leave that out."
            )
        pairs = zip(names, trained, strict=True)
        self.say(f"Channels: {listed(a if a == b else f'{a} for {b}' for a, b in pairs)}.")
        used = set(names)
        unused = [
            f"{name} ({clocks[name]})" if name in clocks else name
            for name in table.columns
            if name not in used
        ]
        if unused:
            self.say(f"Columns left out: {listed(unused, 50)}. --data.channels chooses others.")

    def _pace(self, table: Records, clocks: dict[str, str]) -> dict[str, float]:
        """Returns the time from row to row by its unit, and refuses another than training's."""
        if not (found := check_steps(table, clocks)):
            self._check_lines(table, clocks)
            return {}
        name, step = found
        unit = "seconds" if clocks[name] in (DATES, CALENDAR) else column_key(name)
        trained = self.layout.get("pace", {}).get(unit, step)
        if not 0.85 < step / trained < 1 / 0.85:  # which leaves room for the lengths of months
            raise InputError(
                f"The steps of '{name}' in {table.path} are {step / trained:.3g} times as long as "
                "in training. Resample the file, or name the column in --data.ignore to take each "
                "row as one step."
            )
        return {unit: step}

    def _check_lines(self, table: Records, clocks: dict[str, str]) -> None:
        """Looks for missing steps in a file whose times cannot show them."""
        if clocks:
            warn(
                f"The order of '{next(iter(clocks))}' in {table.path} cannot be checked, so each "
                "row is taken as one step. Write dates like 2024-03-31 to have it checked."
            )
        if not (places := after_gaps(table.lines)):
            return
        gaps = [table.lines[place - 1] + 1 for place in places]
        if len(table.columns) > 1:
            warn(f"{table.path}: these lines have no values, and count as no step: {listed(gaps)}.")
            return
        # In a single column, an empty line is how a missing value is saved.
        comments = {row.line for sheet in read_sheets(table.path, "point") for row in sheet.rows}
        if empty := [line for line in gaps if line not in comments]:
            raise InputError(
                f"{table.path}, line {empty[0]} has no value, and closing the gap would shift "
                "all later steps. Fill it in, or remove the line."
            )

    def state_dict(self) -> dict[str, Any]:
        return dict(self.layout)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if state_dict != self.layout:  # Lightning sets the data up before it loads a checkpoint
            self.layout = dict(state_dict)
            vars(self).pop("block", None)


def _channel(table: Records, name: str) -> np.ndarray:
    values = parse_numbers(table.columns[name])[0]
    if np.isnan(values).any():
        problem = "is not a finite number, and a series can have no gaps"
        remedy = "Fill it in, or name the column in --data.ignore"
        raise table.refusal(name, int(np.isnan(values).argmax()), f"{problem}. {remedy}")
    return values
