"""The frozen description of a run, from which a search derives its trials."""

import hashlib
import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from memtorch_eqprop._classes import is_built_in
from memtorch_eqprop._errors import InputError
from memtorch_eqprop._files import is_remote, local_path
from memtorch_eqprop.runs.classes import named_in
from memtorch_eqprop.runs.objects import Objects
from memtorch_eqprop.runs.settings import Settings, gather
from memtorch_eqprop.runs.sources import Source, code_behind, module_file


@dataclass(frozen=True)
class Spec:
    """One run of `fit`. Its configs and device files have been read, and are not needed again.

    Its data and the user's code stay in their files, so it holds their digests.

    Attributes:
        settings: Must not be changed. `changed` and `without` derive other runs.
        name: A hash of all that decides the result.
        former_name: Its name in the first releases, which left out some of the `sources`.
        sources: The files and folders of its data and code.
    """

    settings: Settings
    name: str
    former_name: str
    sources: tuple[Source, ...]
    # What this run and those derived from it found when they first looked.
    _seen: dict[Any, Any] = field(repr=False, compare=False)

    @classmethod
    def of(cls, arguments: Sequence[str], *more: Any, **named: Any) -> Self:
        """Returns the run that these arguments of `fit` describe. See `gather` for the others."""
        return cls._frozen(replace(gather("fit", list(arguments), *more, **named), draw=False), {})

    def changed(self, changes: Mapping[str, Any], draw: bool = False) -> Self:
        """Returns the run with other values for these settings. With `draw`, it saves figures."""
        settings = replace(self.settings.copy(), draw=draw)
        settings.change(changes)
        return self._frozen(settings, self._seen)

    def without(self, group: str) -> Self:
        """Returns the run without the flags that set anything in this group."""
        settings, dropped = self.settings.copy(), False
        settings.flags = []
        for word in self.settings.flags:
            dropped = word.startswith(f"--{group}") if word.startswith("--") else dropped
            if not dropped:
                settings.flags.append(word)
        return self._frozen(settings, self._seen)

    def another(self, arguments: Sequence[str] = (), **more: Any) -> Self:
        """Like `of`, but with the data and code as this run found them."""
        settings = gather("fit", list(arguments), objects=self.settings.objects, **more)
        return self._frozen(replace(settings, draw=False), self._seen)

    def verify(self) -> None:
        """Raises an `InputError` if its data or code has been touched since it was described."""
        for source in self.sources:
            if not source.is_untouched():
                raise changed_meanwhile(source.path)

    @property
    def inputs(self) -> list[Path]:
        """All the files and folders that it comes from."""
        devices = map(Path, self.settings.devices)
        return [*self.settings.configs, *devices, *(source.path for source in self.sources)]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_seen": {}}  # a worker derives nothing

    @classmethod
    def _frozen(cls, settings: Settings, seen: dict[Any, Any]) -> Self:
        def once(read: Any, *arguments: Any) -> Any:
            if (read, arguments) not in seen:
                seen[read, arguments] = read(*arguments)
            return seen[read, arguments]

        def data(text: Any, folders: bool = False) -> list[Source]:
            path = once(_existing, text, folders) if isinstance(text, str) else None
            return [once(Source.of, path)] if path else []

        s = settings
        flags = _in_order(s.flags)
        digest = hashlib.sha256(
            json.dumps([s.task, s.values, flags], sort_keys=True, default=str).encode()
        )
        # The name begins as in the first releases, so that their trials are found.
        covered: list[Source] = []
        for part, path in sorted(s.classes.items()):
            digest.update(f"{part}={path}".encode())
            kind = s.own_class(part, object)
            in_file = not is_built_in(kind) and kind.__module__ != "__main__"
            if in_file and (file := module_file(kind.__module__)):
                covered.append(once(Source.of, file))
                digest.update(once(Path.read_bytes, file))
        for text in (s.values.get("data.path"), *(flag.split("=", 1)[-1] for flag in s.flags)):
            for source in data(text):
                covered.append(source)
                digest.update(source.released)
        former, given = digest.copy(), dict(s.items())
        others = data(given.get("data.path"), folders=True)
        if others and others[0] not in covered:
            former.update(others[0].released)

        s.import_classes()
        paths = [path for key, value in s.items() for path in named_in(key, value)]
        unfiled = {path: s.find(path) for path in paths if path.startswith("__main__.")}
        modules = [path.rpartition(".")[0] for path in paths]
        if objects := s.objects | unfiled:
            if (names := tuple(objects)) not in seen:
                seen[names] = Objects(objects)
            s.objects = seen[names]
            modules += sorted(filter(None, seen[names].modules))
            for each in (digest, former):
                each.update(seen[names].digest)
        others += [once(Source.of, file) for file in once(code_behind, *modules)]
        for key, value in given.items():
            for text in value if isinstance(value, list) else [value]:
                others += data(text) if key.startswith(("data.", "model.", "ckpt_path")) else []
        others = [source for source in dict.fromkeys(others) if source not in covered]
        for source in others:
            digest.update(source.digest)
        name, former_name = (d.hexdigest()[:16] + "-drawn" * s.draw for d in (digest, former))
        return cls(s, name, former_name, (*covered, *others), seen)


def changed_meanwhile(path: str | Path) -> InputError:
    return InputError(
        f"{path} was edited, moved or deleted during the search, which has stopped so as not to "
        "mix results. Run it again. With the files as they were, it keeps its finished trials."
    )


def _existing(text: str, folders: bool) -> Path | None:
    """Returns the file that a setting's text names, or with `folders` also a folder."""
    path = None if not text or is_remote(text) else local_path(text).absolute()
    return path if path and (os.path.isfile(path) or (folders and os.path.isdir(path))) else None  # noqa: PTH112, PTH113


def _in_order(flags: list[str]) -> list[str]:
    """Returns the flags sorted by name if all are like --name=value, and otherwise unchanged."""
    whole = all(flag.startswith("--") and "=" in flag for flag in flags)
    return sorted(flags, key=lambda flag: flag.partition("=")[0].rstrip("+")) if whole else flags
