"""What a cell of a table of examples holds: a number, text or nothing."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from memtorch_eqprop.formats.tables.sheets import number

_EMPTY = re.compile(r"|\?|nan|#?n/?a|<na>|null|#(div/0|value|ref|num|null)!|#name\?", re.IGNORECASE)
_NO_TEXT = re.compile(r"|\?|nan|NaN|<NA>|#N/A|#(DIV/0|VALUE|REF|NUM|NULL)!|#NAME\?")
_NO_NUMBER = re.compile(r"none|missing|n\.a\.|[-.\u2013\u2014]+", re.IGNORECASE)  # or else a label
_SYMBOL = re.compile(r"(?<![^-+])[$€£¥] ?| ?[$€£¥]$")


def is_missing(cell: str) -> bool:
    """Returns whether the cell may stand for a gap. Only its column tells: see `blank_missing`."""
    return bool(_EMPTY.fullmatch(cell))


def blank_missing(cells: Sequence[str]) -> list[str]:
    """Returns a column's cells as they are written, with the empty string for each missing one.

    Words such as NA, None and null are missing only among numbers. Elsewhere they may be names.
    """
    values = {cell: _value(cell) for cell in set(cells)}
    if None not in values.values() and any(map(is_number, values)):
        gaps = {cell for cell in values if not is_number(cell)}
    else:
        gaps = set(filter(_NO_TEXT.fullmatch, values))
    return ["" if cell in gaps else cell for cell in cells]


def parse_numbers(cells: Sequence[str]) -> tuple[np.ndarray, list[int]]:
    """Returns the values, with NaN where there is none, and the indices of the cells with text."""
    with suppress(ValueError):
        values = np.array(cells, float)
        if not np.isinf(values).any() and "_" not in "".join(cells):
            return values, []
    known = {cell: _value(cell) for cell in set(cells)}
    wrong = [place for place, cell in enumerate(cells) if known[cell] is None]
    return np.array([known[cell] for cell in cells], float), wrong


def _value(cell: str) -> float | None:
    """Returns the cell's number, NaN for a missing cell, or None for text."""
    if is_missing(cell) or _NO_NUMBER.fullmatch(cell):
        return math.nan
    value = number(_SYMBOL.sub("", cell.strip("'")))
    return value if value is not None and math.isfinite(value) else None


def is_number(cell: str) -> bool:
    return math.isfinite(value) if (value := _value(cell)) is not None else False


def is_text(cell: str) -> bool:
    return _value(cell) is None
