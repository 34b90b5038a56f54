"""Finds labelled recordings in a folder, by its layout."""

import re
from pathlib import Path
from typing import Any, NamedTuple

from memtorch_eqprop._errors import InputError
from memtorch_eqprop._files import legible
from memtorch_eqprop.formats.audio import SUFFIXES
from memtorch_eqprop.formats.layout import Labelled, sort_out

MAX_FILES = 200_000
TI46_SPEAKERS = ("f1", "f2", "f5", "f6", "f7")  # whose training digits are the usual 500 utterances
_FSDD = re.compile(r"(\d)_([^_]+)_(\d+)")
_OGER = re.compile(r"(s\d+)_u\d+_d(\d)")
_TI46 = re.compile(r"(\w\w)([fm][1-8])(s[e\d])t\d")


class Recording(NamedTuple):
    path: Path
    label: str
    speaker: str = ""
    test: bool = False  # whether the layout sets it aside for the test
    validation: bool = False


def recordings_in(path: Path) -> list[Path]:
    """Returns a file itself, or all recordings and ready-made cochleagrams below a folder."""
    if path.is_file():
        return [path]
    found = []
    for count, file in enumerate(path.rglob("*")):
        if count > MAX_FILES:
            raise InputError(f"{path} holds over {MAX_FILES:,} files. Give a smaller folder.")
        hidden = any(part.startswith((".", "__MACOSX")) for part in file.relative_to(path).parts)
        if file.suffix.lower() in (*SUFFIXES, ".mat") and not hidden:
            found.append(file)
    if not found:
        raise InputError(
            f"There are no recordings in {path}. Give a folder of WAV or SPHERE files."
        )
    return sorted(found)


def find_corpus(folder: Path) -> list[Recording]:
    files = recordings_in(folder)
    if named := _fields(files, _TI46):
        return [
            Recording(file, prompt[1], speaker)
            for file, prompt, speaker, session in named
            if re.fullmatch(r"0\d", prompt) and speaker in TI46_SPEAKERS and session == "se"
        ]
    if named := _fields(files, _OGER):
        return [Recording(file, digit, speaker) for file, speaker, digit in named]
    if named := _fields(files, _FSDD):
        return [Recording(file, digit, speaker, int(n) < 5) for file, digit, speaker, n in named]
    return [_own(file) for file in sort_out(folder, files)]


def _fields(files: list[Path], pattern: re.Pattern[str]) -> list[tuple[Any, ...]]:
    """Returns each file with the fields of its name, or nothing unless all the names fit."""
    named = [(file, *m.groups()) for file in files if (m := pattern.fullmatch(file.stem.lower()))]
    return named if len(named) == len(files) else []


def _own(file: Labelled) -> Recording:
    """Returns a recording labelled by its folder, or else by its name up to an underscore."""
    fields = legible(file.path.stem).split("_")
    if file.label is None and len(fields) < 2:
        raise InputError(
            f"{file.path} has no label. Put it in a folder for its class, or call it LABEL_1.wav."
        )
    speaker = fields[1] if len(fields) > 2 else ""
    label = file.label or fields[0]
    return Recording(file.path, label, speaker, file.split == "test", file.split == "val")
