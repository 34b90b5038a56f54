"""Decides whether the mark in a number such as 12,500 is a decimal one, or groups thousands."""

import re
from collections import defaultdict

from memtorch_eqprop._errors import InputError
from memtorch_eqprop.formats.tables.sheets import Row, StoredNumber

_OTHER = {".": ",", ",": "."}
_NUMBER = re.compile(r"[-+]?([$€£¥] ?)?[-+]?(\d[\d.,' ]*|[.,]\d+)([eE][-+]?\d+)?( ?[$€£¥%])?")
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*")
_DECIMAL = re.compile(r"(?:\d*|\d{1,3}(?:([.,' ])\d{3})+)(?!\1)([.,])\d+")


def ungroup(rows: list[Row], decimal: str | None, usual: str, remedy: str) -> None:
    """Takes the points or commas that group thousands out of the cells, in place.

    A column's other numbers decide, then the user's `decimal`, and then the rest of the table.
    `usual` is the decimal mark that this kind of file mostly has.
    """
    shown: dict[int, set[str]] = defaultdict(set)  # the decimal marks that each column proves
    grouped: dict[tuple[int, str], list[Row]] = defaultdict(list)  # by column and mark
    groups_thousands = set()  # the marks that some number surely uses for that
    for row in rows:
        for place, cell in enumerate(row.cells):
            if ("." in cell or "," in cell) and not isinstance(cell, StoredNumber):
                proved, grouping = _marks(cell)
                if proved:
                    shown[place].add(proved)
                    if _OTHER[proved] in cell:
                        groups_thousands.add(_OTHER[proved])
                if grouping:
                    grouped[place, grouping].append(row)
    in_table = set().union(*shown.values()) or {mark for _, mark in grouped} & {usual}
    for (place, mark), where in grouped.items():
        marks = shown[place]
        if len(marks) != 1 and decimal:
            marks = {"," if decimal == "comma" else "."}
        elif not marks:
            # A date like 12.05 in another column may put the usual mark in doubt, but no more.
            if mark == usual and usual in in_table:
                marks = {usual}
            elif mark != usual or mark in groups_thousands:
                marks = in_table
        if len(marks) != 1:
            raise InputError(
                f"line {where[0].line}: the '{mark}' in '{where[0].cells[place]}' may mark "
                f"decimals or thousands. {remedy}"
            )
        if mark not in marks:
            for row in where:
                row.cells[place] = row.cells[place].replace(mark, "")


def _marks(cell: str) -> tuple[str, str]:
    """Returns the decimal mark that a cell proves, and its mark that may group thousands."""
    if not (found := _NUMBER.fullmatch(cell)):
        return "", ""
    currency, digits, exponent, _ = found.groups()
    if not exponent and (groups := _GROUPED.fullmatch(digits.rstrip())):
        surely = groups[2] or (currency and groups[1] == ",")  # no price has three decimals
        return _OTHER[groups[1]] if surely else "", groups[1]
    decimals = _DECIMAL.fullmatch(digits.rstrip())
    return decimals[2] if decimals else "", ""
