"""Rows of text cells, which is what every kind of table file is first read into."""

from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from memtorch_eqprop._errors import InputError
from memtorch_eqprop._files import MEGABYTE

LIMIT = 64 * MEGABYTE
MAX_CELLS = 5_000_000
HEADING_CELLS = 100_000  # allowed on top, in a rough count, which cannot tell headings from values


class Row(NamedTuple):
    line: int
    cells: list[str]  # without the empty ones at the end
    written: int = 0  # how many cells its line has, empty ones too; 0 if the format cannot differ


class Sheet(NamedTuple):
    name: str  # empty for a text file
    rows: list[Row]  # without the empty ones
    spaced: bool = False  # whether only spaces separate the cells, so that none can be empty
    notes: tuple[str, ...] = ()  # what was assumed, as sentences
    hidden: bool = False
    fault: str = ""  # why it cannot be used, which matters only if it is chosen
    doubtful_letters: bool = False  # whether letters beyond ASCII may have been decoded wrongly


class StoredNumber(str):
    """A cell that its file stores as a number, so that its point is surely a decimal one."""

    __slots__ = ()


def too_large(path: Path) -> InputError:
    return InputError(f"{path} is over the limit of {MAX_CELLS:,} cells. Use a smaller file.")


def check_cells(path: Path, count: int, *, rough: bool = False) -> None:
    if count > (MAX_CELLS + HEADING_CELLS if rough else MAX_CELLS):
        raise too_large(path)


def trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1]:
        cells.pop()
    return cells


def after_gaps(lines: Sequence[int]) -> list[int]:
    """Returns the indices of the lines that follow empty ones, beyond the file's usual spacing."""
    steps = [below - above for above, below in pairwise(lines)]
    usual = min(steps, default=1)
    return [at for at, step in enumerate(steps, 1) if step > usual]


def spread(heading: list[str], below: list[str]) -> list[str]:
    """Returns a heading with each merged cell repeated over all the columns that it spans.

    A workbook, like the CSV saved from it, has such a cell's text in the first column only. The
    empty cells that follow belong to it as far as the row `below` names their columns.
    """
    cells = heading + [""] * (len(below) - len(heading))
    starts = [at for at, cell in enumerate(cells[: len(below)]) if cell and below[at]]
    for count, start in enumerate(starts):
        end = starts[count + 1] if count + 1 < len(starts) else len(below)
        if count and count + 1 == len(starts):  # nothing ends the last one, so it is like the rest
            end = min(end, start + max(starts[n + 1] - starts[n] for n in range(count)))
        for at in range(start + 1, end):
            if cells[at] or not below[at]:
                break
            cells[at] = cells[start]
    return cells
