"""Tells the names and the examples of a table from its titles, units, comments and totals."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from memtorch_eqprop._errors import InputError
from memtorch_eqprop.formats.tables.names import column_key
from memtorch_eqprop.formats.tables.sheets import Row, spread
from memtorch_eqprop.formats.tables.values import is_number, is_text

_TOP = 100  # rows, among which the names are sought
_SAMPLE = 1000  # rows, from which the kind of a column is judged
_TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)
_SPOILT = re.compile(r"\d[.,]\d+\w?$|^[-+]?inf(inity)?$|^[<>~≈]", re.IGNORECASE)
_STATISTIC = re.compile(
    r"(avg|median|min|max|minimum|maximum|count|sd|std|stdev|std\.? dev|summe|gesamt)\.?:?",
    re.IGNORECASE,
)


def head_and_body(
    rows: list[Row], header: bool | None, expected: Sequence[str], path: Path
) -> tuple[list[str] | None, list[Row], list[Row]]:
    """Returns the columns' names or None, the rows that hold them, and the rows of examples.

    `header` and `expected` are the `header` and `names` of `read_records`.
    """
    wanted = set(map(column_key, expected)) if header is not False else set()
    lengths = Counter(len(row.cells) for row in rows if not row.cells[0].startswith("# "))
    width = max(lengths, key=lambda length: (lengths[length] * length, length), default=0)
    known = _row_naming(rows, wanted, width)
    first = _first_full_row(rows, width) if known is None else known
    body = [row for row in rows[first + 1 :] if not _is_comment(row, width)]
    names, head = None, []
    if known is not None or (_is_header(rows[first].cells, body) if header is None else header):
        names, head = rows[first].cells, [rows[first]]
        if known is not None or not all(map(is_number, names)):
            body = _without_repeats(names, body, path)
        if len(body) > 2 and _are_units(body[0].cells, body[1:]):
            lower, *body = body
            body = [row for row in body if row.cells != lower.cells]
            if joined := _two_levels(names, lower.cells, wanted):
                names, head = joined, [*head, lower]
        elif first and len(set(names)) < len(names):
            upper = rows[first - 1]
            if joined := _two_levels(upper.cells, names, wanted):
                names, head = joined, [upper, *head]
    else:
        above = rows[first - 1] if first else None
        if header is None and above and 1 < len(above.cells) == width - 1:
            raise InputError(
                f"{path}, line {above.line}: {width - 1} names for {width} columns. Give every "
                "column a name, or add --data.header false."
            )
        body = [rows[first], *body]
    if not body:
        raise InputError(f"{path} has no rows below its names. Save a row for each example.")
    return names, head, _without_footers(body, width)


def _row_naming(rows: list[Row], wanted: set[str], width: int) -> int | None:
    """Returns the index of the row near the top that best holds the wanted names, if any does."""
    counts = {}
    for at, row in enumerate(rows[:_TOP] if wanted else ()):
        held = len(set(map(column_key, row.cells)) & wanted)
        # Examples too may hold names such as 0 and 1, so none may stand above.
        if held and (2 * held > len(wanted) or held == len(row.cells) >= width):
            counts[at] = held
        if len(row.cells) >= width and 2 * sum(map(is_number, row.cells)) > width:
            break
    return max(counts, key=counts.__getitem__, default=None)


def _first_full_row(rows: list[Row], width: int) -> int:
    first = next((n for n, row in enumerate(rows) if len(row.cells) >= width), 0)
    # A comment may name the columns, as NumPy writes it, but only right above the numbers.
    while first + 1 < len(rows) and rows[first].cells[0].startswith("# "):
        own, lower = rows[first].cells, rows[first + 1].cells
        if len(lower) == len(own) and (
            any(map(is_number, lower))
            or not (lower[0].startswith("# ") or _is_header(lower, rows[first + 2 : first + 52]))
        ):
            break
        first += 1
    # Titles and settings may be as wide as the table. An empty line then sets them apart.
    for at in range(first + 1, min(first + _TOP, len(rows) - 2)):
        if not is_text(rows[at - 1].cells[0]):
            break
        cells, below = rows[at].cells, rows[at + 1 : at + 51]
        apart = rows[at].line - rows[at - 1].line > rows[at + 2].line - rows[at + 1].line
        if apart and len(cells) >= width and cells != rows[first].cells:
            words = all(is_text(cell) and cell[0] not in "([" for cell in cells)
            examples = at - first > 2 and any(
                _is_like(row.cells, below[0].cells) for row in rows[:at]
            )
            if words and not examples and _are_units(cells, below):
                return at
    # A row with numbers just above the first full one is an example whose last cells are empty.
    while first and _is_like(rows[first - 1].cells, rows[first].cells):
        first -= 1
    return first


def _is_like(cells: list[str], example: list[str]) -> bool:
    alike = all(is_text(a) == is_text(b) for a, b in zip(cells, example, strict=False))
    return alike and any(map(is_number, cells))


def _is_comment(row: Row, width: int) -> bool:
    cells = row.cells
    if not cells[0].startswith("#") or not is_text(cells[0]) or len(cells) >= width:
        return False
    # Without a space, a row with all its separators may start with a name such as #ff0000.
    short = row.written < width if row.written else len(cells) == 1
    return (short or cells[0].startswith("# ")) and not any(map(is_number, cells[1:]))


def _without_repeats(names: list[str], body: list[Row], path: Path) -> list[Row]:
    """Returns the rows without those that name the columns again, as in files that were joined."""
    keys, kept = list(map(column_key, names)), []
    among = set(keys)
    for row in body:
        if len(row.cells) == len(keys) and all(column_key(cell) in among for cell in row.cells):
            own = list(map(column_key, row.cells))
            if own == keys and (row.cells == names or any(map(is_text, names))):
                if not _may_be_an_example(names, body):
                    continue
            elif sorted(own) == sorted(keys) and any(map(is_text, names)):
                raise InputError(
                    f"{path}, line {row.line}: the columns are named again, in another order. "
                    "Give all rows the same order, or save them as two files."
                )
        kept.append(row)
    return kept


def _may_be_an_example(names: list[str], body: list[Row]) -> bool:
    """Returns whether the names are numbers that other rows hold too, such as 0 and 1."""
    others = [row for row in body[:50] if row.cells != names]
    return all(is_number(name) and name in _column(others, at) for at, name in enumerate(names))


def _two_levels(upper: list[str], lower: list[str], wanted: set[str]) -> list[str] | None:
    """Returns the names that merged headings make with the row below, or None if none is merged."""
    if (filled := spread(upper, lower))[: len(lower)] == (upper + [""] * len(lower))[: len(lower)]:
        return None
    lower = lower + [""] * (len(filled) - len(lower))
    joined = [f"{a} {b}".strip() for a, b in zip(filled, lower, strict=True)]
    plain, both = (len(wanted & set(map(column_key, names))) for names in (upper, joined))
    return joined if both >= plain else None


def _column(rows: list[Row], place: int) -> list[str]:
    return [r.cells[place] for r in rows[:_SAMPLE] if place < len(r.cells) and r.cells[place]]


def _holds_numbers(cells: list[str]) -> bool:
    return 2 * sum(map(is_number, cells[:50])) > len(cells[:50])


def _is_header(cells: list[str], body: list[Row]) -> bool:
    counted = [cell for cell in cells if cell]
    if len(counted) > 2 and counted == [str(n) for n in range(len(counted))]:  # as pandas writes
        return True
    if not any(map(is_number, cells)) and not any(
        cell in _column(body, place) for place, cell in enumerate(cells)
    ):
        return True
    for place, cell in enumerate(cells):
        if is_text(cell) and (below := _column(body, place)):
            labels = 4 * len(set(below)) <= len(below) and cell not in below
            if labels or _holds_numbers(below):
                return True
    return False


def _are_units(cells: list[str], body: list[Row]) -> bool:
    if any(map(is_number, cells)):
        return False
    if all(re.fullmatch(r"-*|[(\[].*[)\]]", cell) for cell in cells):
        return True
    columns = {place: _column(body, place) for place, cell in enumerate(cells) if cell}
    numeric = {place for place, below in columns.items() if _holds_numbers(below)}
    words = [cells[place] for place in numeric if is_text(cells[place])]
    # A row with a spoilt number, or with a category or class of those below, is an example.
    spoilt = any(_SPOILT.search(word) for word in words)
    shared = any(cells[place] in columns[place] for place in columns.keys() - numeric)
    return bool(words) and not spoilt and not shared


def _without_footers(body: list[Row], width: int) -> list[Row]:
    seen = Counter(cell for row in body[:_SAMPLE] for cell in row.cells)
    end, statistics = len(body), 0
    for at in range(len(body) - 1, 0, -1):
        cells = body[at].cells
        label = next(cell for cell in cells if cell)
        if seen[label] > (cells.count(label) if at < _SAMPLE else 0):
            break
        note = len(cells) == 1 < width and is_text(label) and (width > 2 or not label.isalnum())
        if _STATISTIC.fullmatch(label):  # one alone may be a name, such as Max
            statistics += 1
            end = at if statistics > 1 or end < len(body) else end
        elif note or _TOTAL.fullmatch(label):
            end = at
        else:
            break
    return body[:end]
