"""Settings that are text stay as they were written, and those of one file stay with it."""

from pathlib import Path

import numpy as np
import pytest
import yaml
from helpers import save_columns

from memtorch_eqprop.cli.main import main

NAMES = ["#defects", "2019", "1.50", "010", "1e3", "no", "NULL", "~", "a: b", "12:30", "T [K]"]
SHORT = ("--trainer.max_epochs=1", "--model.hidden=[4]")


@pytest.fixture
def printed(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(*flags):
        with pytest.raises(SystemExit):
            main(["fit", "--config=table", *flags, "--print_config"])
        Path("printed.yaml").write_text(text := capsys.readouterr().out)
        return yaml.safe_load(text)["data"]

    return run


@pytest.mark.parametrize("name", ["#defects", "1e3", "NULL", "~", "[a]", '"null"'])
def test_flags_and_the_saved_config_keep_names(printed, name):
    flags = "--data.target", name, f"--data.sheet={name}", f"--data.ignore=[{', '.join(NAMES)}]"
    for data in printed(*flags, "--data.keep", "#a,'b,c'"), printed("--config=printed.yaml"):
        assert data["target"] == data["sheet"] == name.strip('"')
        assert data["ignore"] == NAMES and data["keep"] == ["#a", "b,c"]


def test_a_config_keeps_names(printed):
    Path("own.yaml").write_text(
        "data:\n  target: #defects  # a remark\n  sheet:  # none\n  ignore: [1.50, 010, no, null]\n"
        "  features:\n    - #a\n    - 12:30\ndata.keep: 1e3\n"
    )
    data = printed("--config=own.yaml")
    assert (data["target"], data["sheet"], data["keep"]) == ("#defects", None, ["1e3"])
    assert data["ignore"] == ["1.50", "010", "no", "null"] and data["features"] == ["#a", "12:30"]
    assert printed("--config=own.yaml", "--data.target=null")["target"] is None


def test_a_checkpoint_keeps_names(cli):
    n = np.arange(90)
    save_columns(
        "a.csv", {"mass": n * 7 % 90 / 10, "#defects": n % 2, "2019": n % 7, "1.50": n % 5}
    )
    names = "--data.target", "#defects", "--data.ignore=[2019,1.50]"
    run = cli("fit", "--config=table", "--data.path=a.csv", *names, *SHORT)
    assert "Target: #defects" in run.printed.out and "Numeric columns: mass." in run.printed.out
    again = cli("test", f"--ckpt_path={run.checkpoint}", f"--config={run.folder}/config.yaml")
    assert again.metrics["test/cost"] == run.metrics["test/cost"]


def test_another_file_does_not_inherit_how_the_first_was_read(cli):
    rows = "".join(f"{n // 10},{n % 10}25;{'pq'[n // 45]}\n" for n in range(90))
    for name in ("a.csv", "copy.csv"):
        Path(name).write_text("a;class\n" + rows)
    Path("new.csv").write_text("id,a\nx,1.234\ny,8.234\n")
    own = "--data.decimal=comma", "--data.header=true"
    run = cli("fit", "--config=table", "--data.path=a.csv", *own, "--trainer.max_epochs=2")
    stored, config = f"--ckpt_path={run.checkpoint}", f"--config={run.folder}/config.yaml"
    for sources in [stored], [stored, config]:
        answered = cli("predict", *sources, "--data.path=new.csv")
        assert (answered.folder / "predictions.csv").read_text().split()[1:] == ["2,p", "3,q"]
        assert ("data.decimal" in answered.printed.err) == (config in sources)
    copied = cli("test", stored, "--data.path=copy.csv")
    assert copied.metrics["test/cost"] == run.metrics["test/cost"]
