"""No command loses a file: not by replacing it, nor to a URL, nor to a full disk."""

import errno
import os
import signal
import threading
from pathlib import Path

import fsspec
import numpy as np
import pytest
import torch
from helpers import tiny_recipes
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from tensorboard.summary.writer.record_writer import RecordWriter

from memtorch_eqprop import InputError
from memtorch_eqprop._files import check_output, local_path
from memtorch_eqprop.cli.main import main
from memtorch_eqprop.data import mnist


@pytest.fixture
def recipes(tmp_path):
    return tiny_recipes(tmp_path)


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@settings(derandomize=True, max_examples=50, deadline=None)
@given(st.lists(st.text("ab %#?é:~", min_size=1, max_size=5), min_size=1, max_size=3))
def test_a_file_url_is_its_path_and_any_other_is_refused(names):
    path = Path("/absent", *names)
    assert local_path(path.as_uri()) == local_path(str(path)) == path
    for url in (f"memory:/{path}", Path(f"memory:/{path}"), f"zip::memory:/{path}"):
        with pytest.raises(InputError, match="is a URL"):
            local_path(url)


def test_an_input_is_known_by_any_of_its_names(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("data/sub").mkdir(parents=True)
    for name in ("a.csv", "b.csv", "other.csv"):
        Path(name).write_text(name)
    Path("soft.csv").symlink_to("a.csv")
    Path("hard.csv").hardlink_to("a.csv")
    Path("data/sub/b.csv").symlink_to(tmp_path / "b.csv")
    Path("door").symlink_to("data")
    for name in ("data/../a.csv", "soft.csv", "hard.csv", "b.csv", "door/sub/new.csv", "data"):
        with pytest.raises(InputError, match="the input"):
            check_output(Path(name), [None, "a.csv", (tmp_path / "data").as_uri()])
    check_output(Path("other.csv"), ["a.csv", "data", "absent"])
    check_output(Path("new.csv"), ["."])
    with pytest.raises(InputError, match="input folder"):
        check_output(Path("other.csv"), ["."])


def test_export_replaces_no_input(cli, refused, recipes):
    table, photos = (cli("fit", *recipes[name]).checkpoint for name in ("table", "images"))
    Path("copy.npz").write_bytes(table.read_bytes())
    Path("config.csv").write_text("data: {path: newer.csv}")
    Path("newer.csv").write_text("a,b\n")
    before = contents()
    for checkpoint, output, *more in [
        (table, "mine.csv"),
        (table, "runs/../mine.csv", "--config=config.csv"),
        (table, "newer.csv", "--config=config.csv"),
        (table, "config.csv", "--config=config.csv"),
        ("copy.npz", "copy.npz"),
        (photos, "photos/chip.csv"),
    ]:
        message = refused("export", f"--ckpt_path={checkpoint}", f"--output={output}", *more)
        assert "the input" in message
    assert contents() == before
    for _ in range(2):
        main(["export", f"--ckpt_path={table}", "--output=chip.csv"])


def test_fit_device_replaces_only_its_own_figure(refused, capsys):
    ramps = "G (uS)\n" + "\n".join(map(str, 20 - 15 * np.cos(np.linspace(0, 2 * np.pi, 41))))
    Path("ramps.yaml").write_text(ramps)
    Path("ramps.csv").write_text(ramps)
    Image.new("L", (2, 2)).save("mine.png")
    before = contents()
    assert "is the input" in refused("fit-device", "ramps.yaml", "--output=ramps.yaml")
    for _ in range(2):
        main(["fit-device", "ramps.csv", "--output=mine.yaml"])
        assert "mine.yaml and mine-2.png" in capsys.readouterr().out
    assert contents().items() >= before.items() and len(contents()) == len(before) + 2


def test_reproduce_keeps_a_page_of_the_users(refused):
    Path("index.html").write_text("mine")
    assert "index.html" in refused("reproduce", "zoppo2022", "--quick", "--output=.")
    assert Path("index.html").read_text() == "mine"


def test_a_root_folder_keeps_the_users_files(refused, recipes):
    names = ("config.yaml", "metrics.json", "predictions.csv", "last.ckpt", "metrics.csv")
    for folder in (Path(), Path("table"), Path("table/version_0")):
        folder.mkdir(exist_ok=True)
        for name in names:
            (folder / name).write_text("mine")
    before = contents()
    flags = [*recipes["table"], "--trainer.default_root_dir=.", "--trainer.limit_test_batches=0"]
    main(["fit", *flags, "--trainer.logger=false"])
    main(["predict", "--ckpt_path=table/version_1/last.ckpt"])
    logger = "{class_path: CSVLogger, init_args: {save_dir: ., name: '', version: ''}}"
    assert "metrics.csv" in refused("fit", *flags, f"--trainer.logger={logger}")
    assert contents().items() >= before.items()


URL = "memory://bucket/x"
BEST = "--trainer.callbacks+=ModelCheckpoint"


def test_a_url_that_cannot_work_is_refused(refused, recipes):
    before = set(Path().rglob("*"))
    names = ["config", "ckpt_path", "data.path", "model.memristor", "prices"]
    flags = [[f"--{name}={URL}"] for name in [*names, "trainer.default_root_dir"]]
    flags += [
        [BEST, "--trainer.callbacks.dirpath=unknown://bucket"],
        [BEST, f"--trainer.callbacks.filename={URL}"],
        ["--trainer.logger=CSVLogger", "--trainer.logger.save_dir=unknown://bucket"],
    ]
    for command in [
        *(["fit", *recipes["table"], *each] for each in flags),
        ["fit", *recipes["mnist"], f"--data.root={URL}"],
        ["export", f"--ckpt_path={URL}", "--output=chip.csv"],
        ["fit-device", "mine.csv", f"--output={URL}.yaml"],
        ["fit-device", URL, "--output=mine.yaml"],
        ["devices", f"--plot={URL}.png"],
        ["reproduce", f"--output={URL}"],
        ["reproduce", f"--data.root={URL}"],
    ]:
        assert "URL" in refused(*command), command
    assert set(Path().rglob("*")) == before


@pytest.mark.parametrize("logger", ["CSVLogger", "TensorBoardLogger"])
def test_callbacks_and_loggers_save_to_a_url(cli, recipes, logger):
    logs = f"--trainer.logger={logger}", f"--trainer.logger.save_dir={URL}/logs"
    cli("fit", *recipes["table"], *logs, BEST, f"--trainer.callbacks.dirpath={URL}/best")
    files = fsspec.filesystem("memory")
    (best,) = files.find(f"{URL}/best")
    assert torch.load(files.open(best))["global_step"] == 1 and files.find(f"{URL}/logs")
    assert not list(Path().glob("memory*"))
    files.rm(URL, recursive=True)


def test_a_file_url_works_in_every_path(cli, recipes, tmp_path):
    here = tmp_path.as_uri()
    Path("device.yaml").write_text("preset: feox")
    Path("mine.yaml").write_text(f"trainer: {{default_root_dir: '{here}/runs'}}")
    files = {"config": "mine.yaml", "data.path": "mine.csv", "model.memristor": "device.yaml"}
    flags = [f"--{key}={here}/{name}" for key, name in files.items()]
    run = cli("fit", *recipes["table"], *flags, BEST, f"--trainer.callbacks.dirpath={here}/best")
    Path("http.ckpt").write_bytes(run.checkpoint.read_bytes())  # which is no URL
    for checkpoint in (f"{here}/{run.checkpoint}", "http.ckpt"):
        scored = cli("test", f"--ckpt_path={checkpoint}").metrics
        assert scored["test/accuracy"] == run.metrics["test/accuracy"]
    main(["export", f"--ckpt_path={here}/http.ckpt", f"--output={here}/chip.csv"])
    assert Path("chip.csv").exists() and list(Path("best").iterdir())
    assert not list(Path().glob("file*"))


def no_room(*_):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


@pytest.mark.parametrize("name", ["config.yaml", "last.ckpt", "metrics.json", ".png"])
def test_a_full_disk_names_the_file(refused, recipes, monkeypatch, name):
    def sync(_):
        if list(Path().glob(f"runs/*/*/.*{name}.*")):
            no_room()

    monkeypatch.setattr(os, "fsync", sync)
    message = refused("fit", *recipes["table"])
    assert f"{name}: No space left on device. Make room" in message
    assert not list(Path().rglob("*.partial"))
    if name in ("metrics.json", ".png"):
        assert torch.load(message.split()[-1])["global_step"] == 1


@pytest.mark.parametrize("events", [0, 3, 12])
def test_a_full_disk_in_tensorboards_thread(refused, recipes, monkeypatch, events):
    left, usual, uncaught = iter(range(events)), RecordWriter.write, []
    monkeypatch.setattr(
        RecordWriter, "write", lambda *a: no_room() if next(left, None) is None else usual(*a)
    )
    monkeypatch.setattr(threading, "excepthook", uncaught.append)
    message = refused("fit", *recipes["table"], "--trainer.max_epochs=3")
    assert "the logs in runs/table/version_0: No space left" in message.replace(os.sep, "/")
    assert not uncaught


def test_a_full_disk_leaves_no_part_of_a_download(refused, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", "cache")
    monkeypatch.setattr(mnist, "_fetch", lambda *_: b"")
    monkeypatch.setattr(Path, "write_bytes", no_room)
    assert "ubyte.gz: No space left" in refused("fit", "--config=mnist", "--data.root=data")
    assert not contents()


def test_a_write_that_is_cut_short_leaves_the_last_good_file(cli, refused, recipes):
    resource = pytest.importorskip("resource")
    export = ["export", f"--ckpt_path={cli('fit', *recipes['table']).checkpoint}"]
    outputs = ["--output=chip.csv", "--output=chip.npz"]
    for output in outputs:
        main([*export, output])
    before, limits = contents(), resource.getrlimit(resource.RLIMIT_FSIZE)
    assert signal.getsignal(signal.SIGXFSZ) == signal.SIG_IGN  # so a write fails, and kills nothing
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
    try:
        messages = [refused(*export, output) for output in outputs]
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert all("Cannot write chip." in message for message in messages)
    assert contents() == before
