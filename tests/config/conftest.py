import pytest


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.delenv("XDG_STATE_HOME", raising=False)
    monkeypatch.delenv("XDG_CONFIG_HOME", raising=False)
    return tmp_path / "home"


@pytest.fixture
def write(tmp_path):
    def write(content):
        path = tmp_path / "syncd.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write
