"""What a cell of a table holds: a number, text or nothing."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

_EMPTY = re.compile(r"|\?|nan|#?n/?a|<na>|null|#(div/0|value|ref|num|null)!|#name\?", re.IGNORECASE)
_NO_TEXT = re.compile(r"|\?|nan|NaN|<NA>|#N/A|#(DIV/0|VALUE|REF|NUM|NULL)!|#NAME\?")
_NO_NUMBER = re.compile(r"none|missing|n\.a\.|[-.\u2013\u2014]+", re.IGNORECASE)  # or else a label
_SYMBOL = re.compile(r"(?<![^-+])[$€£¥] ?| ?[$€£¥]$")
_NARROW = str.maketrans("\uff0e\uff0d\uff0b\uff05", ".-+%")  # float knows the full-width digits


def number(cell: str) -> float | None:
    """Returns the number in a cell, or None if it holds none.

    The decimal mark may be a point or a comma. Where a cell has both, the first groups thousands.
    A per cent is a hundredth, as it is in a workbook.
    """
    if "_" in cell:
        return None
    try:
        return float(cell)
    except ValueError:
        cell = cell.translate(_NARROW)
    if cell.endswith("%"):
        value = None if "%" in cell[:-1] else number(cell[:-1].rstrip())
        return None if value is None else float(f"{value / 100:.15g}")
    if re.fullmatch(r"[-+]?\d{1,3}([.,'\u2019 \u2009\u202f])\d{3}(\1\d{3})*(?!\1)[.,]\d+", cell):
        cell = re.sub(r"(?<=\d)\D(?=\d{3}\D)", "", cell)
    elif re.fullmatch(r"[-+]?\d{1,3}(['\u2019 \u2009\u202f]\d{3})+", cell):
        cell = re.sub(r"[^-\d]", "", cell)
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return None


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
    return (value := _value(cell)) is not None and math.isfinite(value)


def is_text(cell: str) -> bool:
    return _value(cell) is None
