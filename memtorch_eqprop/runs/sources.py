"""The user's files behind a run, each with a digest of what it held when it was first seen."""

import ast
import hashlib
import os
import re
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from importlib.util import resolve_name
from pathlib import Path
from typing import Any, NamedTuple, Self

_INSTALLED = Path(sysconfig.get_path("stdlib")), Path(__file__).parents[1]
_PACKAGES = {"site-packages", "dist-packages"}  # also another Python's, as the quickstart borrows
_SYSTEM = re.compile(r"/(proc|sys|dev|etc|usr)/|(.*/)?\.(cache|config)/")


class Source(NamedTuple):
    """A file, or a folder of data.

    Attributes:
        path: Where it is.
        digest: The SHA-256 of its content. A folder's covers each file's path within it, too.
        stamp: Changes whenever anything in it is written or moved, even if that is then undone.
        released: What the first releases put in a trial's name for it.
        changed: When it last changed, in nanoseconds.
    """

    path: Path
    digest: bytes
    stamp: int
    released: bytes
    changed: int

    @classmethod
    def of(cls, path: Path) -> Self:
        stamps = _stamps(path := path.absolute())
        digest = released = _digest(path, stamps.get(path))
        times = [max(stamp[:2]) for stamp in stamps.values()]
        if path.is_dir():
            whole = hashlib.sha256()
            for file, stamp in stamps.items():
                whole.update(os.fsencode(file.relative_to(path).as_posix()) + _digest(file, stamp))
            stats = ((f.name, f.stat()) for f in sorted(filter(Path.is_file, path.rglob("*"))))
            listing = "".join(ascii((name, s.st_size, s.st_mtime_ns)) for name, s in stats)
            digest, released = whole.digest(), listing.encode()
            times += [folder.stat().st_mtime_ns for folder in {file.parent for file in stamps}]
        return cls(path, digest, hash(tuple(stamps.items())), released, max(times, default=0))

    def is_untouched(self) -> bool:
        return hash(tuple(_stamps(self.path).items())) == self.stamp


def _stamps(path: Path) -> dict[Path, tuple[int, ...]]:
    """Returns the times, size and inode of a file, or of each one in a folder."""
    stamps: dict[Path, tuple[int, ...]] = {}
    for file in _files(path):
        with suppress(OSError):
            stat = file.stat()
            stamps[file] = stat.st_mtime_ns, stat.st_ctime_ns, stat.st_size, stat.st_ino
    return stamps


def _files(path: Path, above: tuple[Path, ...] = ()) -> Iterator[Path]:
    """Yields the file, or those in the folder and behind its links. No reader takes hidden ones."""
    with suppress(OSError):
        if path.is_file():
            yield path
        elif path.is_dir() and (real := path.resolve()) not in above:
            if above and any(path.glob(".*-wrote.json")):  # a search's own files are no data
                return
            for entry in sorted(path.glob("[!.]*")):
                yield from _files(entry, (*above, real))


@lru_cache(1024)
def _digest(file: Path, stamp: object) -> bytes:
    with suppress(OSError), file.open("rb") as content:
        return hashlib.file_digest(content, "sha256").digest()
    return b""


def is_own(file: Path) -> bool:
    """Returns whether the file is the user's, and no part of Python or an installed package."""
    return _PACKAGES.isdisjoint(file.parts) and not any(map(file.is_relative_to, _INSTALLED))


def module_file(name: str) -> Path | None:
    """Returns the file of a module, without importing it."""
    if file := getattr(sys.modules.get(name), "__file__", None):
        return Path(file).absolute()
    places = (Path(folder, *name.split(".")).absolute() for folder in sys.path)
    files = (file for place in places for file in (place / "__init__.py", Path(f"{place}.py")))
    return next(filter(os.path.isfile, files), None)


def code_behind(*modules: str) -> list[Path]:
    """Returns the user's files among these modules, their packages, and all that those import."""
    seen, pending, files = {"", "__main__"}, list(modules), []
    while pending:
        if (name := pending.pop(0)) not in seen:
            seen.add(name)
            pending.append(name.rpartition(".")[0])
            if (file := module_file(name)) and is_own(file) and file not in files:
                files.append(file)
                pending += _imports(file, name)
    return files


def _imports(file: Path, module: str) -> Iterator[str]:
    """Yields the names that a file imports, in its functions too. Not all of them are modules."""
    package = module if file.stem == "__init__" else module.rpartition(".")[0]
    with suppress(OSError, SyntaxError, ValueError, ImportError):
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                base = resolve_name("." * node.level + (node.module or ""), package)
                yield from (f"{base}.{alias.name}" for alias in node.names)


class Opened:
    """Notes the user's files that a worker reads, since no setting names some of them.

    Such are the files in `data.root`, and those that a user's own code opens.

    Attributes:
        digests: Of each file when it was last opened, by its path from the working folder if it
            lies there. A file that the worker has written is its own affair, and is left out.
        known: The files and folders that need no note, as the run's description covers them.
    """

    def __init__(self) -> None:
        self.digests: dict[str, str] = {}
        self.known: list[Path] = []
        self._skipped: set[Path] = set()
        sys.addaudithook(self._note)

    def _note(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event not in ("open", "os.rename"):
            return
        given = arguments[event == "os.rename"]
        if not isinstance(given, str | os.PathLike) or str(given).endswith((".py", ".pyc")):
            return
        file, here = Path(os.fsdecode(given)).absolute(), Path.cwd()
        name = str(file.relative_to(here) if file.is_relative_to(here) else file)
        if event == "os.rename" or arguments[2] & (os.O_WRONLY | os.O_RDWR):
            self._skipped.add(file)
            self.digests.pop(name, None)
        elif file not in self._skipped and is_own(file) and not _SYSTEM.match(name):
            self._skipped.add(file)  # for as long as taking its digest opens it
            if not any(map(file.is_relative_to, self.known)) and os.path.isfile(file):  # noqa: PTH113
                self.digests[name] = Source.of(file).digest.hex()
            self._skipped.discard(file)
