"""Reads a column of classes or categories, so that each name keeps one meaning in every file."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence

from memtorch_eqprop.formats.tables.names import grouped, listed, name_key
from memtorch_eqprop.formats.tables.values import blank_missing, is_missing, number


def read_labels(
    name: str, cells: Sequence[str], known: Sequence[str] | None = None
) -> tuple[list[str], list[str]]:
    """Returns each cell's label, and sentences on the cells that could be taken another way.

    A missing cell becomes the empty string. `known` holds the labels that training saw in the
    column `name`, and is None while training reads it.
    """
    counts = Counter(cells)
    meanings = _own_meanings(counts) if known is None else _known_meanings(counts, known)
    spellings = grouped(sorted(cell for cell in counts if meanings[cell]), meanings.__getitem__)
    respelled = [
        f"{' and '.join(map(repr, own))} as '{label}'"
        for label, own in spellings.items()
        if len(own) > 1 or _look(_tidy(own[0])) != _look(label)
    ]
    notes = [f"Read as one name in '{name}': {listed(respelled)}."] if respelled else []
    if known is None:
        groups = grouped(spellings, _value).values()
        if alike := [label for group in groups if len(group) > 1 for label in group]:
            notes.append(
                f"These names in '{name}' differ only in case or in how a number is written, and "
                f"are kept apart: {listed(alike)}."
            )
        if words := [label for label in spellings if is_missing(label) or label == "None"]:
            notes.append(
                f"Taken as a name in '{name}': {listed(words)}. Where that marks a gap, empty the "
                "cell."
            )
    return [meanings[cell] for cell in cells], notes


def _own_meanings(counts: Counter[str]) -> dict[str, str]:
    """Returns each cell's label. Of the spellings that look alike, the commonest names them all."""
    cells = sorted(counts, key=lambda cell: (-counts[cell], cell))
    meanings: dict[str, str] = {}
    first: dict[str, str] = {}
    for cell, filled in zip(cells, blank_missing(cells), strict=True):
        label = "" if not filled and is_missing(cell) else unicodedata.normalize("NFC", _tidy(cell))
        meanings[cell] = first.setdefault(_look(label), label)
    return meanings


def _known_meanings(cells: Iterable[str], known: Sequence[str]) -> dict[str, str]:
    """Returns each cell's label: the one known label that is most like it, or else its own."""
    exact, likenesses = set(known), [(key, grouped(known, key)) for key in (_look, _value)]

    def meaning(label: str) -> str:
        if label in exact:
            return label
        if is_missing(label):
            return ""
        found = (groups.get(key(label), []) for key, groups in likenesses)
        return next((group[0] for group in found if len(group) == 1), label)

    return {cell: meaning(_tidy(cell)) for cell in cells}


def _tidy(cell: str) -> str:
    """Returns the cell without the marks of the program that saved it, such as 1.0 for 1.

    It is a plain `str` even for a workbook's number, since a checkpoint holds only plain data.
    """
    if cell.lower() in ("true", "false"):
        return cell.capitalize()
    if re.fullmatch(r"-?\d(\.\d+)?e[-+]\d\d", cell) and math.isfinite(value := float(cell)):
        cell = repr(value)
    return whole[1] if (whole := re.fullmatch(r"(-?\d+)[.,]0+", cell)) else str(cell)


def _look(label: str) -> str:
    """Returns a key that is equal for labels that look alike. Co is not CO, nor 1.1 1.10."""
    if number(label) is not None and label.isascii():
        return label
    letters = filter(str.isalpha, unicodedata.normalize("NFKC", label))
    return name_key(label) + "".join("\1" if letter.isupper() else "\0" for letter in letters)


def _value(label: str) -> str:
    """Returns a key that also ignores case, and the zeros and signs that a spreadsheet drops."""
    if label.endswith("%") and (share := number(label)) is not None:
        label = repr(share)
    return name_key(re.sub(r"^\+?0*(?=\d+([.,]\d+)?$)", "", label))
