"""Lets MkDocs build the site from pages that also read well as plain Markdown in the repository."""

import html
import importlib
import os
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files, InclusionLevel

ROOT = Path(__file__).parents[2]
PACKAGES = ("", "devices", "crossbar", "nn", "networks", "learning", "data", "tasks")
_LINK = re.compile(r"(?<=\]\()(?!https?:|#)[^)#\s]+")
_MATH = re.compile(r'(?<=class="arithmatex">)\\([(\[])(.*?)\\[)\]](?=</)', re.DOTALL)
_sources: dict[str, Path] = {}  # of each page that is not in docs/, by its place in the site


def _place(path: Path) -> str:
    """Returns where a file of the repository stands in the site."""
    if path == ROOT / "README.md":
        return "index.md"
    if path.is_relative_to(ROOT / "docs"):
        return path.relative_to(ROOT / "docs").as_posix()
    return f"repository/{path.relative_to(ROOT).as_posix()}".removesuffix(".md") + ".md"


def _shown(path: Path) -> str:
    """Returns a page for a file or a folder of source code."""
    if path.suffix == ".md":
        return path.read_text("utf-8")
    files = sorted(filter(Path.is_file, path.iterdir())) if path.is_dir() else [path]
    parts = [
        f"## {f.name}\n\n" * path.is_dir() + f"````{f.suffix[1:]}\n{f.read_text('utf-8')}````"
        for f in files
    ]
    return "\n\n".join([f"# {path.relative_to(ROOT)}", *parts])


def _reference(package: str) -> str:
    """Returns a page for each name that the package exports. The top one repeats some of them."""
    module = importlib.import_module(f"memtorch_eqprop.{package}".rstrip("."))
    lines = [f"# {module.__name__}", module.__doc__ or ""]
    for name in module.__all__:
        path = f"{getattr(module, name).__module__}.{name}"
        elsewhere = not package and path.split(".")[1] in PACKAGES
        lines.append(f"- [`{name}`][{path}]" if elsewhere else f"::: {path}")
    return "\n\n".join(sorted(lines, key=lambda line: line.startswith(":::")))


def on_files(files: Files, config: Any) -> Files:
    _sources.clear()
    pending = [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    while pending:
        path = pending.pop()
        if not files.get_file_from_path(place := _place(path)) and path.exists():
            _sources[place] = path
            listed = InclusionLevel.INCLUDED if path.suffix == ".md" else InclusionLevel.NOT_IN_NAV
            files.append(File.generated(config, place, content=_shown(path), inclusion=listed))
        if path.suffix == ".md" and path.exists():
            linked = ((path.parent / link).resolve() for link in _LINK.findall(_shown(path)))
            pending += [
                target
                for target in linked
                if not files.get_file_from_path(_place(target)) and target.exists()
            ]
    for package in PACKAGES:
        place = f"reference/{package or 'memtorch_eqprop'}.md"
        files.append(File.generated(config, place, content=_reference(package)))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Points the links between files of the repository at their places in the site."""
    place = page.file.src_uri
    source = _sources.get(place, ROOT / "docs" / place)
    if source.suffix != ".md":
        return markdown

    def moved(link: re.Match[str]) -> str:
        return os.path.relpath(_place((source.parent / link[0]).resolve()), Path(place).parent)

    return _LINK.sub(moved, markdown)


def on_page_content(content: str, **_: Any) -> str:
    """Browsers draw MathML by themselves, so the site needs no script from elsewhere."""
    return _MATH.sub(
        lambda found: convert(
            html.unescape(found[2]), display="inline" if found[1] == "(" else "block"
        ),
        content,
    )
