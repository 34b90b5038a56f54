"""Finds the columns of numbers in a sheet, however it is laid out."""

import math
import re
from collections import Counter
from itertools import accumulate, groupby, zip_longest
from typing import NamedTuple

import numpy as np

from memtorch_eqprop._errors import InputError
from memtorch_eqprop.formats.tables.headings import device_in, direction_in, role_of
from memtorch_eqprop.formats.tables.names import listed
from memtorch_eqprop.formats.tables.sheets import MAX_CELLS, Row, Sheet, after_gaps, spread
from memtorch_eqprop.formats.tables.values import number

FEWEST = 4  # the fewest readings that make a ramp
_MISSING = re.compile(r"|nan|#?n/?a|null|none|-+", re.IGNORECASE)


class Column(NamedTuple):
    name: str
    values: np.ndarray  # NaN where a cell is empty; or text, in a column of labels
    place: int = 0  # in the sheet, from 1, where empty columns count too
    labels: tuple[str, ...] = ()  # if it was a row in the file, the cells that label that row

    @property
    def numeric(self) -> bool:
        return self.values.dtype.kind == "f"


class Table(NamedTuple):
    title: str
    columns: list[Column]
    turned: bool  # whether the columns were rows in the file
    notes: tuple[str, ...] = ()  # on its lines and cells that hold no reading


def find_tables(sheet: Sheet, layout: str | None) -> list[Table]:
    """Returns a sheet's tables. Several may be stacked, each under a title like SET or RESET."""
    blocks: list[tuple[list[Row], list[Row]]] = []
    above: list[Row] = []
    patterns = [_pattern(row) for row in sheet.rows]
    counts = Counter(patterns)
    flags = (_is_data(row, p, counts[p]) for row, p in zip(sheet.rows, patterns, strict=True))
    for is_data, group in groupby(sheet.rows, lambda _: next(flags)):
        if is_data:
            blocks.append((above, list(group)))
        else:
            above = list(group)
    sizes = [sum(len(row.cells) for row in rows) for _, rows in blocks]
    # Instruments list their settings first: a few numbers, each after its name.
    while len(blocks) > 1 and sizes[0] < max(sizes) / 3 and _are_settings(blocks[0][1]):
        (first, settings), (second, rows) = blocks[:2]
        blocks[:2], sizes = [([*first, *settings, *second], rows)], sizes[1:]
    headings = {tuple(row.cells) for row in blocks[0][0]} if blocks else set()
    for above, _ in blocks[1:]:
        text = " ".join(cell for row in above for cell in row.cells)
        if not (direction_in(text) or device_in(text) or tuple(above[-1].cells) in headings):
            raise _not_a_number(above[0].line, text)
    tables = [_table(above, rows, layout, sheet.spaced) for above, rows in blocks]
    if tables and (below := [row.line for row in sheet.rows if row.line > blocks[-1][1][-1].line]):
        note = f"skipped as a footer: line {listed(below)}"
        tables[-1] = tables[-1]._replace(notes=(*tables[-1].notes, note))
    return tables


def counts_pulses(values: np.ndarray) -> bool:
    """Returns whether these are whole numbers that rise evenly from about 0, and may restart."""
    values = values[np.isfinite(values)]
    if len(values) < 2 or (values != values.round()).any():
        return False
    gaps, step = np.diff(values), values[1] - values[0]
    onward = (gaps == step) | (values[1:] <= step)
    return step > 0 and 0 <= values[0] <= step and bool(onward.all())


def repeats(values: np.ndarray) -> bool:
    """Returns whether the column has only a few distinct values, as a setting does."""
    values = values[np.isfinite(values)]
    return len(np.unique(values)) <= min(3, len(values) / 4)


def _pattern(row: Row) -> str:
    """Returns a letter for each cell: n for a number, w for a word, and - for a gap."""
    return "".join("-" if _MISSING.fullmatch(c) else "wn"[number(c) is not None] for c in row.cells)


def _is_data(row: Row, pattern: str, alike: int) -> bool:
    """Returns whether a row holds data. `alike` counts the rows with the same pattern.

    Labels may stand beside the numbers. A title has more words, and no other row is like it.
    """
    words, numbers = pattern.count("w"), pattern.count("n")
    labelled = words <= 3 or "n" * FEWEST in pattern or alike >= 2 * FEWEST
    return (numbers > 0 and labelled and not row.cells[0].startswith("# ")) or not words + numbers


def _are_settings(rows: list[Row]) -> bool:
    return all(number(row.cells[0]) is None for row in rows)


def _not_a_number(line: int, text: str) -> InputError:
    return InputError(f"line {line}: '{text[:30]}' is not a finite number. Correct or remove it.")


def _table(above: list[Row], rows: list[Row], layout: str | None, spaced: bool) -> Table:
    if len(rows) * max(len(row.cells) for row in rows) > 2 * MAX_CELLS:
        raise InputError(f"it is over the limit of {MAX_CELLS:,} cells. Use a smaller file.")
    patterns = [_pattern(row) for row in rows]
    votes = [Counter(kinds) for kinds in zip_longest(*patterns[len(rows) > 2 :])]
    numbered = [count["n"] > count["w"] for count in votes]
    titles = 0  # that have a number in them
    for pattern in patterns[:-1]:
        kinds = [kind for kind, usual in zip(pattern, numbered, strict=False) if usual]
        spoilt = len(pattern) > 2 and pattern[0] == "n" and kinds.count("w") == 1
        titled = "w" in kinds or "n" not in kinds or "w" in pattern[len(numbered) :][1:]
        if not titled or (spoilt and len(kinds) == sum(numbered)):
            break
        titles += 1
    above, rows, patterns = above + rows[:titles], rows[titles:], patterns[titles:]
    votes = [Counter(kinds) for kinds in zip_longest(*patterns)]
    width, worded = len(votes), np.array([count["w"] > count["n"] for count in votes])
    cells = np.array([row.cells + [""] * (width - len(row.cells)) for row in rows], object)
    values = np.full(cells.shape, np.nan)
    for (r, c), cell in np.ndenumerate(cells):
        if not worded[c] and not _MISSING.fullmatch(cell):
            if (value := number(cell)) is None or not math.isfinite(value):
                raise _not_a_number(rows[r].line, cell)
            values[r, c] = value

    # Rows of names and of units fit the table's width. Any others are titles.
    first = int(np.argmax(np.isfinite(values).any(0) | worded))
    if spaced and above and len(above[-1].cells) > width:
        above = [*above[:-1], Row(0, _regrouped(above[-1].cells, width))]
    split = len(above)
    while split and len(above) - split < 3 and _fits(above[split - 1].cells, first, width, spaced):
        split -= 1
    heads = _headings([row.cells for row in above[split:]], width)
    joined = [" ".join(head[c] for head in heads).strip("# ") for c in range(width)]
    names = np.array(joined, object)
    title = " ".join(cell for row in above[:split] for cell in row.cells)

    # A line with numbers may have been meant as readings.
    doubtful = [row.line for row in above if "n" in _pattern(row)]
    notes = [f"taken as headings or settings: line {listed(doubtful)}"] if doubtful else []
    numeric = ~worded & np.isfinite(values).any(0)
    if not numeric.any():
        raise InputError("it holds no readings. Save a column of numbers.")
    # Numbers too can label a row: before a word, or under a heading such as device or voltage.
    named = worded | [role_of(name) not in ("reading", "pulse") for name in names]
    last_word = max(np.flatnonzero(worded[: max(width - FEWEST, 0)]), default=0)
    labelling = np.cumprod(named, dtype=bool) | (np.arange(width) < last_word)
    readings = numeric & ~labelling if (numeric & ~labelling).sum() >= FEWEST else numeric
    if (layout or _layout(values[:, readings], names[readings])) == "rows":
        for c in np.flatnonzero(worded[:-1] & worded[1:]):  # a label merged over several rows
            cells[:, c] = list(accumulate(cells[:, c], lambda last, cell: cell or last))
        for c in np.flatnonzero(numeric & ~readings | worded):
            role = role_of(names[c])
            if role in ("device", "ramp") and not all(map(direction_in, cells[:, c])):
                cells[:, c] = [f"{names[c]} {cell}" for cell in cells[:, c]]
            worded[c] |= role in ("device", "ramp", "reading")
        keys, body = cells[:, worded].tolist(), values[:, readings]
        if len(body) > 1 and _numbers_rows(body) and not counts_pulses(body[0]):
            body = body[:, 1:]
        columns = [
            Column(" ".join(key), row, 0, tuple(key)) for key, row in zip(keys, body, strict=True)
        ]
        if len(body) > 1 and counts_pulses(body[0]):
            columns[0] = Column("pulse", body[0])
        notes += _gaps(rows, body.T, True)
        return Table(f"{title} {' '.join(names)}", columns, True, tuple(notes))

    if spaced and (short := [row for row in rows if len(row.cells) < width]):
        raise InputError(
            f"line {short[0].line} has fewer values than others, and spaces do not show which is "
            "missing. Save it as CSV, or write NaN in the gaps."
        )
    if not heads and _numbers_rows(values[:, numeric].T) and not counts_pulses(values[:, first]):
        notes.append(f"taken as the columns' numbers, as pandas writes them: line {rows[0].line}")
        values, cells, rows = values[1:], cells[1:], rows[1:]
    if cut_off := [row.line for row in rows if 0 < row.written < width]:
        notes.append(f"too few cells, so the last are taken as empty: line {listed(cut_off)}")
    notes += _empty_lines(rows, values[:, numeric]) + _gaps(rows, values[:, numeric], False)
    kept = np.flatnonzero(worded | numeric)
    columns = [
        Column(names[c], cells[:, c] if worded[c] else values[:, c], int(c) + 1) for c in kept
    ]
    return Table(title, columns, False, tuple(notes))


def _headings(rows: list[list[str]], width: int) -> list[list[str]]:
    """Returns the rows of headings at full width, with merged cells over all their columns."""
    heads = [(cells + [""] * width)[:width] for cells in rows]
    for at in reversed(range(len(heads) - 1)):
        heads[at] = spread(heads[at], heads[at + 1])
    if len(heads) == 1 and sum(bool(device_in(cell)) for cell in heads[0]) > 1:
        filled = spread(heads[0], ["any"] * width)
        return [[new if device_in(new) else old for old, new in zip(heads[0], filled, strict=True)]]
    return heads


def _gaps(rows: list[Row], values: np.ndarray, turned: bool) -> list[str]:
    """Returns a note on any empty cells above the last number in a column of `values`."""
    known = np.isfinite(values)
    inner = ~known & (known[::-1].cumsum(0)[::-1] > 0)
    lines = [rows[at].line for at in np.flatnonzero(inner.any(0 if turned else 1))]
    return [f"gaps, which keep their place: line {listed(lines)}"] if lines else []


def _empty_lines(rows: list[Row], values: np.ndarray) -> list[str]:
    """Returns a note on the empty lines between rows.

    In a single column, that is also how a missing reading is saved, so it is refused within a ramp.
    """
    places = after_gaps([row.line for row in rows])
    for at in places if len(rows[0].cells) == values.shape[1] == 1 else ():
        steps = np.diff(values[max(at - 2, 0) : at + 2, 0])
        if (steps > 0).all() or (steps < 0).all():
            raise InputError(
                f"line {rows[at].line - 1} is empty, within a ramp. Write NaN there if a reading "
                "is missing, or else remove the line."
            )
    lines = [rows[at].line - 1 for at in places]
    return [f"empty, and taken as no pulse: line {listed(lines)}"] if lines else []


def _fits(heading: list[str], first: int, width: int, spaced: bool) -> bool:
    if len(heading) > width > 1 and not spaced:  # it also names columns that are empty
        return all(heading[first + 1 : width])
    return len(heading) == width or (first + 1 < len(heading) < width and width > 2)


def _regrouped(words: list[str], width: int) -> list[str]:
    """Returns the columns' names, joining the words of any name that was split at its spaces."""
    names = re.findall(r".+?(?:[)\]]|number|count|no\.|#|$)\s*", " ".join(words), re.IGNORECASE)
    return [" ".join(words)] if width == 1 or len(names) != width else names


def _numbers_rows(values: np.ndarray) -> bool:
    """Returns whether the first column only counts the rows, on another scale than the rest."""
    count = values[:, 0]
    rest = np.abs(values[:, 1:][np.isfinite(values[:, 1:])])
    if len(count) < 2 or rest.size == 0 or count[0] not in (0, 1) or (np.diff(count) != 1).any():
        return False
    return len(count) >= FEWEST or not 0.02 < np.median(rest) < 2 * len(count)


def _layout(values: np.ndarray, names: np.ndarray) -> str:
    named = all(n and not re.fullmatch(r"(p|pulse|n)?\W*_?\d+", n.lower()) for n in names[1:])
    if values.shape[1] < FEWEST or (named and len(values) >= FEWEST):
        return "columns"
    if len(values) < FEWEST:
        return "rows"
    known = np.isfinite(values)
    if (known[:, 1:] <= known[:, :-1]).all() and (known[1:] > known[:-1]).any():
        return "rows"  # which end at different places, while a column would not start late
    if len(values) >= 2 * FEWEST:
        aside = [counts_pulses(c) or (repeats(c) and at < 3) for at, c in enumerate(values.T)]
        if 0 < aside.count(False) < FEWEST:
            return "columns"
        values = values[:, ~np.array(aside)] if not all(aside) else values
    top, left = counts_pulses(values[0]), counts_pulses(values[1:, 0] - values[1, 0])
    body = values[int(top) :, int(left) :]
    span = np.nanmax(body) - np.nanmin(body)
    down, across = (np.mean([_is_ramp(series, span) for series in b]) for b in (body.T, body))
    if abs(down - across) < 0.4:
        raise InputError("its ramps may be columns or rows. Add --layout columns or --layout rows.")
    return "columns" if down > across else "rows"


def _is_ramp(series: np.ndarray, span: float) -> bool:
    """Returns whether a series covers much of the table's range, in many steps mostly one way."""
    series = series[np.isfinite(series)]
    if len(series) < FEWEST or not np.ptp(series) > 0.3 * span:
        return False
    centred = series - series.mean()
    smooth = centred[1:] @ centred[:-1] > 0.2 * centred @ centred
    return bool(smooth and np.abs(np.diff(series)).max() < 0.7 * np.ptp(series))
