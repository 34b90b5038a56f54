"""Finds labelled recordings in a folder, by its layout."""

import re
from pathlib import Path
from typing import NamedTuple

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
    test: bool | None = None  # None where the layout leaves it open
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
    stems = [file.stem.lower() for file in files]
    for pattern, read in ((_TI46, _ti46), (_OGER, _oger), (_FSDD, _fsdd)):
        matches = [(file, pattern.fullmatch(stem)) for file, stem in zip(files, stems, strict=True)]
        if all(match for _, match in matches):
            return [
                found for file, match in matches if match and (found := read(file, *match.groups()))
            ]
    return [_own(file) for file in sort_out(folder, files)]


def _ti46(file: Path, *fields: str) -> Recording | None:
    prompt, speaker, session = fields
    wanted = re.fullmatch(r"0\d", prompt) and speaker in TI46_SPEAKERS and session == "se"
    return Recording(file, prompt[1], speaker) if wanted else None


def _oger(file: Path, *fields: str) -> Recording:
    return Recording(file, fields[1], fields[0])


def _fsdd(file: Path, *fields: str) -> Recording:
    return Recording(file, fields[0], fields[1], int(fields[2]) < 5)


def _own(file: Labelled) -> Recording:
    """Returns a recording labelled by its folder, or else by its name up to an underscore."""
    fields = legible(file.path.stem).split("_")
    if file.label is None and len(fields) < 2:
        raise InputError(
            f"{file.path} has no label. Put it in a folder for its class, or call it LABEL_1.wav."
        )
    speaker = fields[1] if len(fields) > 2 else ""
    test = None if file.split is None else file.split == "test"
    return Recording(file.path, file.label or fields[0], speaker, test, file.split == "val")
