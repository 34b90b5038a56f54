"""Reading text as people save it, and writing files that are never left half done."""

import argparse
import csv
import errno
import io
import os
import re
import urllib.parse
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import yaml

from memtorch_eqprop._encodings import decode_text
from memtorch_eqprop._errors import InputError

MEGABYTE = 1 << 20
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_URL = re.compile(r"([a-z][a-z\d+.:-]+):(/+)", re.IGNORECASE)  # one letter is a Windows drive


class _RemoteError(InputError, argparse.ArgumentTypeError):
    """argparse shows the message of this kind of error, and hides that of any other."""


def _scheme(text: str) -> str:
    url = _URL.match(text)
    # `Path` makes one slash of a URL's two, so one slash counts unless there is such a folder.
    return "" if not url or (url[2] == "/" and Path(url[0]).is_dir()) else url[1].lower()


def is_remote(text: str | os.PathLike[str]) -> bool:
    return _scheme(os.fspath(text)) not in ("", "file")


def local_path(text: str | os.PathLike[str]) -> Path:
    """Returns a plain path or file:// URL as a path, with ~ expanded. Any other URL is refused."""
    text = os.fspath(text)
    if not _scheme(text):
        return Path(os.path.expanduser(text))  # noqa: PTH111 (Path raises for ~draft.csv)
    if is_remote(text):
        raise _RemoteError(
            f"{text} is a URL, and only local files and folders work here. Give a local path, and "
            "copy the files or mount their storage."
        )
    rest = re.sub("^//localhost(?=/)|^//", "", text[len("file:") :])
    # fsspec takes %20 as it stands and a browser as a space, so the name that exists decides.
    return local_path(rest if os.path.lexists(rest) else urllib.parse.unquote(rest))


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        with local_path(path).open("rb") as file:
            data = file.read(limit + 1) if os.fstat(file.fileno()).st_size <= limit else None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if data is None or len(data) > limit:
        raise InputError(f"{path} is over the limit of {limit // MEGABYTE} MB. Use a smaller file.")
    return data


def read_text(path: Path, limit: int) -> str:
    """Returns the file's text with plain line ends and spaces.

    The file may be in UTF-8, UTF-16, UTF-32 or a code page, and at most `limit` bytes long.
    """
    text = decode_text(read_bytes(path, limit), path)
    text = text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")
    return text.replace("\N{NO-BREAK SPACE}", " ").replace("\N{MINUS SIGN}", "-")


class _Loader(yaml.SafeLoader):
    """Reads 1e-6 as a number, and refuses a key that is given twice."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    problem = f"'{key.value}' is given twice"
                    raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), "-+.0123456789"
)


def as_value(text: str) -> Any:
    """Returns what a flag's text means in YAML, or the text if it is none, such as @file."""
    try:
        return yaml.load(text, _Loader)
    except yaml.YAMLError:
        return text


def read_yaml(path: Path) -> dict[str, Any]:
    """Returns the settings in a YAML file of `name: value` lines."""
    try:
        content = yaml.load(read_text(path, MEGABYTE).expandtabs(4), _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{path}{line}: {error.problem}. Correct the YAML.") from None
    except InputError:
        raise
    except (yaml.YAMLError, RecursionError, ValueError):
        raise InputError(f"{path} is not valid YAML. Write 'name: value' lines.") from None
    if not isinstance(content, dict) or not all(isinstance(key, str) for key in content):
        raise InputError(f"{path} holds no settings. Write 'name: value' lines.")
    return content


def tidy_fields(written: dict[str, Any], path: Path) -> dict[str, Any]:
    """Returns the fields with names and text in lower case, "1.5" as 1.5, and 128.0 as 128."""
    fields = {key.strip().lower(): _plain(value) for key, value in written.items()}
    if len(fields) < len(written):
        raise InputError(f"{path}: A field is given twice, in different case. Keep one.")
    return fields


def _plain(value: Any) -> Any:
    if isinstance(value, str):
        try:
            value = float(value)
        except ValueError:
            return value.strip().lower()
    return int(value) if isinstance(value, float) and value.is_integer() else value


def yaml_output(text: str | os.PathLike[str]) -> Path:
    if (path := local_path(text)).suffix.lower() not in (".yaml", ".yml") or path.is_dir():
        raise InputError(f"--output {path} must name a .yaml file.")
    return path


def check_output(path: Path, inputs: Iterable[str | os.PathLike[str] | None]) -> None:
    """Refuses an output that is one of the inputs, or lies in a folder among them.

    Links and other spellings of a path count as that path. A new file is welcome in a folder that
    holds the working directory, since such a folder is more than its data.
    """
    target, here = _real(path), _real(Path.cwd())
    for given in (local_path(each) for each in inputs if each):
        if not target.exists() and here.is_relative_to(_real(given)):
            continue
        links = (entry for entry in given.rglob("*") if entry.is_symlink())
        for source in (given, *links):
            if any(_same(source, place) for place in (target, *target.parents)):
                relation = "lies in the input folder" if given.is_dir() else "is the input"
                raise InputError(f"{path} {relation} {given}. Give the output another path.")


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))  # Path.resolve raises for a loop of links


def _same(one: Path, other: Path) -> bool:
    try:
        return one.samefile(other)
    except OSError:
        return False


class WriteError(InputError, OSError):
    """A file could not be written, as on a full disk."""


@contextmanager
def writing(path: str | os.PathLike[str]) -> Iterator[None]:
    """Turns an `OSError` into one message that names the file or folder being written."""
    try:
        yield
    except WriteError:
        raise
    except OSError as error:
        full = error.errno in NO_ROOM
        remedy = "Make room on that disk, or save elsewhere" if full else "Save elsewhere"
        raise WriteError(f"Cannot write {path}: {error.strerror or error}. {remedy}.") from error


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Opens a file that takes the place of `path` only once it is complete and on disk."""
    path = local_path(path)
    # torch and zipfile hide a failed write behind errors of their own, so they write to memory.
    yield (content := io.BytesIO())
    with writing(path):
        if not path.parent.exists():  # if it is a file, opening says so more clearly
            path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.parent / f".{path.name[:50]}.{uuid.uuid4().hex}.partial"
        try:
            with partial.open("wb") as file:
                file.write(content.getvalue())
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def as_cell(text: str) -> str:
    """Returns text for a CSV cell, escaped if a spreadsheet would run it as a formula."""
    risky = text.startswith(tuple("=+-@\t\r")) and not re.fullmatch(
        r"[-+][\d.]+([eE][-+]?\d+)?", text
    )
    return "'" * risky + text


def legible(text: str) -> str:
    """Returns the text with each byte of a file name that is not UTF-8 spelt out, as in \\xe9."""
    return re.sub("[\udc80-\udcff]", lambda byte: f"\\x{ord(byte[0]) & 0xFF:02x}", text)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(legible(text).encode(errors="backslashreplace"))


def as_csv(rows: Iterable[Iterable[object]]) -> str:
    """Returns the rows as CSV, in which no text can run as a spreadsheet formula."""
    cells = ([as_cell(c) if isinstance(c, str) else c for c in row] for row in rows)
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows(cells)
    return text.getvalue()


def write_csv(path: Path, rows: Iterable[Iterable[object]]) -> None:
    write_text(path, as_csv(rows))
