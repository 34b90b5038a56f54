import pytest

pytest.register_assert_rewrite("measurements.lab_files")


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
