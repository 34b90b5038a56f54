"""Users' names: when two are the same, however they were typed, and how a message lists them."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from decimal import Decimal
from typing import Any, TypeVar

Item = TypeVar("Item")
_NUMBER = re.compile(r"[-+]?(0|[1-9]\d{0,30})(\.\d+|,(?!\d{3}$)\d+)?(e[-+]\d\d)?")
_ALIKE = str.maketrans(
    dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212", "-")
    | dict.fromkeys("\u2018\u2019", "'")
    | dict.fromkeys("\u201c\u201d", '"')
    | {"\N{MASCULINE ORDINAL INDICATOR}": "\N{DEGREE SIGN}", "\N{INCREMENT}": "\u0394"}
    | dict.fromkeys("\ufe0e\ufe0f")  # they only choose how an emoji is drawn
)


def name_key(text: str) -> str:
    """Returns a key that is equal for names that look alike.

    It ignores Unicode's normal forms, the difference between a unit's sign and its Greek letter,
    invisible characters, the kind and number of spaces, case, and how a number is written, as in
    400 and 400.0. Zeros in front make a code, so 007 and 7 stay apart.
    """
    if not text.isascii():
        text = unicodedata.normalize("NFC", "".join(map(_plain, text.translate(_ALIKE))))
    text = " ".join(text.casefold().split())
    if _NUMBER.fullmatch(text):
        digits = f"{Decimal(text.replace(',', '.')):f}"
        return digits.rstrip("0").rstrip(".") if "." in digits else digits
    return text


def column_key(name: str) -> str:
    """Returns a `name_key` that also ignores spaces, underscores and the mark of a comment."""
    return "".join(name_key(name.removeprefix("# ")).replace("_", "").split())


def grouped(items: Iterable[Item], key: Callable[[Item], str]) -> dict[str, list[Item]]:
    """Returns the items that share each key, in their order."""
    groups: dict[str, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


def listed(names: Iterable[Any], most: int = 10) -> str:
    """Returns the first `most` names, joined by commas, for use in a message."""
    shown = [" ".join(str(name).split())[:60] for name in names]
    more = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more


def _plain(character: str) -> str:
    if unicodedata.category(character) == "Cf":
        return ""
    # A square is no 2, although Unicode calls the two compatible.
    distinct = unicodedata.decomposition(character).startswith(("<super>", "<sub>", "<circle>"))
    return character if distinct else unicodedata.normalize("NFKC", character)
