"""The commands in the manual run, page by page, on tiny data and networks."""

import re
import shlex
import shutil
import sys
from pathlib import Path

import pytest
from helpers import tiny_recipes, write_table

from memtorch_eqprop.assessment import assess
from memtorch_eqprop.cli.main import main
from memtorch_eqprop.runs.folder import RunFolder

ROOT = Path(__file__).parents[2]
COMMAND = re.compile(r"^memtorch-eqprop ((?:.*\\\n)*.*)", re.MULTILINE)
PAGES = [p for p in [ROOT / "README.md", *ROOT.glob("docs/*.md")] if COMMAND.search(p.read_text())]


def lay_out(folder):
    """The files that the manual supposes its reader to have, and the flags that shrink a recipe."""
    small = {name: flags[1:] for name, flags in tiny_recipes(folder).items()}
    small["quickstart"] = ["--data.dataset=mnist", *small["mnist"]]
    for name in ("mine.txt", "corrupted.txt"):
        shutil.copy(folder / "two.txt", folder / name)
    for name in ("my_words", "new_recordings"):
        shutil.copytree(folder / "words", folder / name)
    shutil.copytree(ROOT / "docs", folder / "docs")
    write_table(folder / "new.csv", 20)
    shutil.copytree(folder / "photos" / "a", folder / "new_photos")
    return small


@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda page: page.name)
def test_commands(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(RunFolder, "draw", lambda *_: None)
    small = lay_out(tmp_path)
    for line in COMMAND.findall(page.read_text()):
        command, *flags = shlex.split(line.replace("\\\n", ""), comments=True)
        if (run := re.search(r"runs/([\w-]+)/version_0", line)) and not Path(run[0]).exists():
            main(["fit", f"--config={run[1]}", *small[run[1]]])
        config = flags[flags.index("--config") + 1] if "--config" in flags else ""
        shrunk = [] if not config or Path(config).is_file() else small[config]
        fewer = {"sweep": ["--seeds=1", "--workers=1"], "tune": ["--trials=2", "--workers=1"]}.get(
            command, []
        )
        if command == "assess":  # test_assess.py runs the whole of it
            monkeypatch.setattr(assess, "Runner", lambda *_: sys.exit(print("Checked") or 0))
        try:
            main([command, *shrunk, *flags, *fewer])
        except SystemExit as end:
            assert end.code == 0, line
        assert capsys.readouterr().out, line
