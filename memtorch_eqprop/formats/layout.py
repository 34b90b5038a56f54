"""Tells from a data set's folders which class and which split each file belongs to."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

from memtorch_eqprop._errors import warn
from memtorch_eqprop._files import legible
from memtorch_eqprop.formats.tables.names import name_key

_SPLITS = {
    "train": "train(ing)?",
    "val": "val(id|idate|idation)?|dev",
    "test": "test(s|ing)?|eval(uation)?|holdout",
}
_FILLER = "(data)?(set)?s?|images|imgs"  # as in trainset and test_images


class Labelled(NamedTuple):
    path: Path
    label: str | None  # the name of its class's folder
    split: str | None  # train, val or test, if the folders say so


def sort_out(root: Path, files: Sequence[Path], known: Collection[str] = ()) -> list[Labelled]:
    """Returns each file's class and split. The splits' folders may lie above or below the classes'.

    `known` are the classes that training saw. A folder of such a name is always a class.
    """
    trails = [file.relative_to(root).parts[:-1] for file in files]
    distinct = set(trails)
    depth = next((d for d in range(3) if _holds_splits(distinct, d, known)), None)
    places = {trail: _place(trail, depth) for trail in distinct}
    spelling = _spellings(set(places.values()), known)
    if depth is None and not known:
        _warn_of_common_subfolders(root, distinct)
    return [
        Labelled(file, label and spelling[label], split)
        for file, (label, split) in zip(files, map(places.__getitem__, trails), strict=True)
    ]


def _words(name: str) -> list[str]:
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)]


def _split_named(name: str) -> str | None:
    """Returns the split that a name such as Train, seg_test or validationSet2 speaks of."""
    for word in _words(name):
        for split, pattern in _SPLITS.items():
            if re.fullmatch(f"({pattern})({_FILLER})", word):
                return split
    return None


def _holds_splits(trails: set[tuple[str, ...]], depth: int, known: Collection[str]) -> bool:
    """Whether the folders at this depth are splits. One name alone may be a class, such as train
    among vehicles, valid beside invalid, or test_tube."""
    splits = set()
    for name, *below in (trail[depth:] for trail in trails if len(trail) > depth):
        if name in known or (split := _split_named(name)) is None:
            continue
        words = [word for word in _words(name) if not re.fullmatch(_FILLER, word)]
        if below or (len(words) == 1 and name.lower() not in ("train", "valid", "dev")):
            return True
        splits.add(split)
    return len(splits) > 1


def _place(trail: tuple[str, ...], depth: int | None) -> tuple[str | None, str | None]:
    folders, split = list(trail), None
    if depth is not None and depth < len(trail) and (split := _split_named(trail[depth])):
        del folders[depth]
    return legible(folders[0]) if folders else None, split


def _spellings(
    places: set[tuple[str | None, str | None]], known: Collection[str]
) -> dict[str, str]:
    """Returns the one spelling of each class, such as cat for both train/cat and test/Cat.

    Names that stand side by side, such as the letters a and A, are different classes.
    """
    named = [(label, "known") for label in known]
    named += sorted(((label, split or "") for label, split in places if label), key=_training_first)
    side_by_side = defaultdict(set)
    for label, split in named:
        side_by_side[name_key(label), split].add(_as_shown(label))
    apart = {key for (key, _), labels in side_by_side.items() if len(labels) > 1}
    first: dict[str, str] = {}
    spelling = {label: label for label in known}
    for label, _ in named:
        key = _as_shown(label) if name_key(label) in apart else name_key(label)
        if spelling.setdefault(label, first.setdefault(key, label)) != label:
            warn(f"The folder {label!r} is taken as the class {first[key]!r}.")
    return spelling


def _training_first(place: tuple[str, str]) -> tuple[bool, str]:
    return place[1] != "train", place[0]


def _as_shown(name: str) -> str:
    return unicodedata.normalize("NFC", name).strip()


def _warn_of_common_subfolders(root: Path, trails: set[tuple[str, ...]]) -> None:
    inside = defaultdict(set)
    for trail in trails:
        inside[trail[:1]].add(trail[1:2])
    common = set.intersection(*inside.values()) - {()} if len(inside) > 1 else set()
    if len(common) > 1:
        outer, inner = (", ".join(sorted(n for (n,) in group)[:5]) for group in (inside, common))
        warn(
            f"The classes in {root} are taken to be {outer}, but each holds the folders {inner}. "
            "If those are the classes, name the outer folders train, val and test."
        )
