"""The files that a search writes, with a record by which it knows them from the user's."""

import hashlib
import json
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from memtorch_eqprop._errors import InputError, check_format
from memtorch_eqprop._files import (
    MEGABYTE,
    check_output,
    legible,
    read_text,
    replacing,
    write_text,
    writing,
)

FORMAT = 1  # of the file that says which search a folder holds


class Output:
    """Writes files in a folder, and replaces only those that it wrote and nobody has edited since.

    A digest is recorded before its file is written, so a kill leaves no file unaccounted for.

    Args:
        command: Each command has a record of its own, and takes another's files for the user's.
        folder: What the names of the files are relative to.
        inputs: The files and folders that the command reads.
        home: The folder of the record and the trials, if that is another.

    Attributes:
        recorded: Whether there is a record. Without one, the folder is new or from a release that
            kept none, and the command may `adopt` the files that it recognises.
        digests: For each name, the SHA-256 of every content that may be replaced.
    """

    def __init__(
        self, command: str, folder: Path, inputs: Iterable[Path] = (), home: Path | None = None
    ) -> None:
        self.command, self.folder, self._inputs = command, folder, list(inputs)
        self._record = (home or folder) / f".{command}-wrote.json"
        self._marks: dict[Path, str] = {}
        self.recorded = self._record.is_file()
        self.digests: dict[str, list[str]] = read_record(self._record) if self.recorded else {}

    def read(self, name: str) -> bytes:
        """Returns the file's content, which is empty if there is no such file."""
        path = self.folder / name
        return path.read_bytes() if path.is_file() else b""

    def adopt(self, name: str, content: bytes) -> None:
        """Counts the file as the command's own whenever it has this content."""
        self.digests[name] = list(dict.fromkeys([*self.digests.get(name, []), _digest(content)]))

    def holds(self, marker: str, description: dict[str, Any]) -> dict[str, Any] | None:
        """Refuses a folder whose file `marker` describes another search, and returns what it says.

        That is None in a new folder, which `claimed` will mark.
        """
        path = self.folder / marker
        self._marks[path] = json.dumps({"format": FORMAT} | description, indent=1)
        if not os.path.lexists(path):
            return None
        stored = read_record(path)
        check_format(str(path), stored.pop("format", FORMAT), FORMAT)
        if {key: stored.get(key) for key in description} != description:
            raise InputError(f"{self.folder} holds another {path.stem}. Give a new --output.")
        return stored

    @contextmanager
    def claimed(self, names: Iterable[str]) -> Iterator[None]:
        """Keeps other searches out of the folder, until this one ends or is killed.

        It refuses at the start any of these files that could not be written at the end.
        """
        home = self._record.parent
        _check_folders(home / "trials")
        if not self.recorded:  # or the search would read its own files as data
            check_output(self._record, [given for given in self._inputs if given.is_dir()])
        for name in names:
            self._check(name)
        with writing(home):
            home.mkdir(parents=True, exist_ok=True)
            try:
                (lock := FileLock(home / ".search.lock")).acquire(blocking=False)
            except Timeout:
                raise InputError(
                    f"Another search is running in {home}. Wait for it, or give a new --output."
                ) from None
        try:
            self._save()
            for path, text in self._marks.items():
                write_text(path, text)
            yield
        finally:
            lock.release()

    def write(self, name: str, content: str | bytes) -> None:
        if isinstance(content, str):
            content = legible(content).encode(errors="backslashreplace")
        self._check(name)
        self.adopt(name, content)
        self._save()
        with replacing(self.folder / name) as file:
            file.write(content)

    def _check(self, name: str) -> None:
        path = self.folder / name
        _check_folders(path.parent)
        check_output(path, [given for given in self._inputs if given.is_file()])
        own = path.is_file() and _digest(self.read(name)) in self.digests.get(name, [])
        if os.path.lexists(path) and not own:
            why = (
                f"has been edited since {self.command} wrote it"
                if name in self.digests
                else f"exists, and {self.command} did not write it"
            )
            raise InputError(
                f"{path} {why}. This command would replace it, so move it or give a new --output."
            )

    def _save(self) -> None:
        write_text(self._record, json.dumps(self.digests, indent=1))


def read_record(path: Path) -> dict[str, Any]:
    """Returns the JSON object in the file, which is empty if the file holds anything else."""
    try:
        return dict(json.loads(read_text(path, 16 * MEGABYTE)))
    except (ValueError, TypeError):
        return {}


def _check_folders(folder: Path) -> None:
    for path in (folder, *folder.parents):
        if os.path.lexists(path) and not path.is_dir():
            raise InputError(f"{path} is not a folder. Move it, or give a new --output.")


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
