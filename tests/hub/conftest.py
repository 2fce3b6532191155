import pytest

from cogmeter.sinks.mqtt import sharing


@pytest.fixture(autouse=True)
def hub_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("COGMETER_DATA_DIR", str(tmp_path / "hub"))
    monkeypatch.setattr(sharing, "LOOK_S", 0.02)
    return tmp_path / "hub"
