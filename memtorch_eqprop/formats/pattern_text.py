"""Binary patterns as text: grids of characters, or tables of numbers."""

import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from memtorch_eqprop._errors import InputError
from memtorch_eqprop.formats.tables.sheets import trimmed

_MARKS = dict.fromkeys("#1Xx*@+\N{FULL BLOCK}", 1.0) | dict.fromkeys(".0-_\N{MIDDLE DOT}", 0.0)
_WORDS = {"true": 1.0, "false": 0.0}
_ASK = "Give --data.shape [HEIGHT,WIDTH] of one pattern."


class _Row(NamedTuple):
    line: int
    values: list[float]
    table: bool  # whether it holds separated numbers, not characters


def format_grids(patterns: np.ndarray) -> str:
    return "\n".join(
        "".join("".join(np.where(r > 0, "#", ".")) + "\n" for r in p) for p in patterns
    )


def parse_patterns(text: str, path: Path, shape_given: bool) -> np.ndarray:
    """Returns grids of shape (count, height, width), or rows (count, width) if not grouped."""
    rows = _rows(text, path)
    if rows and rows[-1].table and not rows[0].table:  # dashes in a row of units
        del rows[0]
    if not rows:
        raise InputError(f"{path}, line 1: there is no pattern. Draw one with '#' and '.'.")
    width = Counter(len(row.values) for row in rows).most_common(1)[0][0]
    for row in rows:
        if len(row.values) != width:
            raise InputError(
                f"{path}, line {row.line}: {len(row.values)} pixels, but other lines have {width}. "
                "Make them equally long."
            )
    values = np.array([row.values for row in rows])
    if (values == 0).any() and (values == -1).any():
        line = rows[max((values == x).any(1).argmax() for x in (0, -1))].line
        raise InputError(f"{path}, line {line}: both 0 and -1 occur. Use 0/1 or -1/+1 throughout.")
    height = None if shape_given else _height(rows, width, path)
    return values if height is None else values.reshape(-1, height, width)


def _height(rows: list[_Row], width: int, path: Path) -> int | None:
    """Returns the lines per pattern, judged by the gaps, or None for a table with one per row."""
    gaps = np.diff([row.line for row in rows]) - 1
    starts = np.concatenate([[0], gaps.nonzero()[0] + 1])
    heights = np.diff(starts, append=len(rows))
    usual = Counter(heights.tolist()).most_common(1)[0][0]
    even, several = (heights == usual).all(), len(heights) > 1
    if rows[0].table and not (several and usual == width):
        if several and even and usual > 1:
            raise InputError(f"{path} may hold a pattern per row, or one per {usual} rows. {_ASK}")
        return None
    if not even:
        odd = (heights != usual).argmax()
        raise InputError(
            f"{path}, line {rows[starts[odd]].line}: this pattern has {heights[odd]} lines, but "
            f"others have {usual}. Correct it, or put empty lines only between patterns."
        )
    spaced = usual == 1 and len(set(gaps)) > 1
    stacked = not several and usual > width and usual % width == 0
    if spaced or stacked:
        raise InputError(f"The empty lines in {path} do not show where each pattern ends. {_ASK}")
    return usual


def _rows(text: str, path: Path) -> list[_Row]:
    rows: list[_Row] = []
    numbered = False  # whether a first column numbers the rows, as pandas and R write it
    for number, line in enumerate(text.split("\n"), 1):
        cells = _cells(line)
        if not rows and len(cells) > 1 and cells[0] == "" and _is_heading(cells[1:]):
            numbered = True
        elif cells and not _is_heading(cells):
            if not (cells := cells[numbered:]):
                raise InputError(
                    f"{path}, line {number}: it has a row's name but no pixels. Add them."
                )
            table = len(cells) > 1 and any(_number(cell) is not None for cell in cells)
            cells = list(cells[0]) if len(cells) == 1 else cells
            values = [_pixel(cell) for cell in cells]
            if None in values:
                column = values.index(None)
                raise InputError(
                    f"{path}, line {number}: '{cells[column][:20]}' at position {column + 1} is no "
                    "pixel. Use '#' and '.', 0 and 1, or -1 and +1."
                )
            rows.append(_Row(number, values, table))  # type: ignore[arg-type]
    return rows


def _cells(line: str) -> list[str]:
    # Beside semicolons or tabs, a comma is a decimal mark.
    separator = next((s for s in ";\t,|" if s in line.strip()), None)
    return trimmed([cell.strip().strip("\"'").replace(",", ".") for cell in line.split(separator)])


def _number(cell: str) -> float | None:
    try:
        return float(cell)
    except ValueError:
        return _WORDS.get(cell.lower())


def _pixel(cell: str) -> float | None:
    value = _MARKS.get(cell) if cell in _MARKS else _number(cell)
    return value if value in (-1, 0, 1) else None


def _is_heading(cells: list[str]) -> bool:
    """Returns whether a line is a title, a comment, or the columns' names or numbers.

    A row of pixels with a typing mistake is not a heading.
    """
    numbers, count = [_number(cell) for cell in cells], len(cells)
    if count > 2 and numbers in ([*range(count)], [*range(1, count + 1)]):
        return True
    words = any(re.search(r"[^\W\d_xX]|[xX]\d", cell) and _number(cell) is None for cell in cells)
    if count == 1:
        return words and 2 * sum(mark in _MARKS for mark in cells[0]) <= len(cells[0])
    return words and 2 * sum(_pixel(cell) is not None for cell in cells) <= count + 1
