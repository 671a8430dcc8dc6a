import subprocess
import sys

import pytest

from syncd.errors import UsageError
from syncd.storage import Capabilities
from syncd.storage.memory import MemoryStorage
from syncd.storage.registry import open_storage, plugin_for, scheme_of
from syncd.storage.retry import Retrying
from syncd_plugins.local import LocalStorage


class Remote(MemoryStorage):
    def __init__(self, url, options, scratch):
        super().__init__(url, capabilities=Capabilities(concurrency=8))


@pytest.fixture
def other_package(tmp_path, monkeypatch):
    info = tmp_path / "other-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text(
        "Metadata-Version: 2.1\nName: other\nVersion: 1.0\nProvides-Extra: needy\n"
    )
    (info / "entry_points.txt").write_text(
        "[syncd.storage]\nneedy = needy_plugin:Storage\nbroken = os:nothing\nodd = os:getcwd\n"
        "remote = tests.storage.test_registry:Remote\n"
    )
    (tmp_path / "needy_plugin.py").write_text("import its_absent_library\n")
    monkeypatch.syspath_prepend(tmp_path)
    yield
    plugin_for.cache_clear()


@pytest.mark.parametrize(
    ("location", "scheme"),
    [
        ("/home/a", "file"),
        ("notes: old", "file"),
        ("/odd/s3://name", "file"),
        ("file:///home/a", "file"),
        ("S3://bucket", "s3"),
        ("git+ssh://host/x", "git+ssh"),
    ],
)
def test_scheme_of(location, scheme):
    assert scheme_of(location) == scheme


def test_a_plain_path_is_local_storage_and_is_not_touched(tmp_path):
    assert type(open_storage(str(tmp_path / "root"), None, tmp_path / "scratch")) is LocalStorage
    assert list(tmp_path.iterdir()) == []


def test_only_a_remote_storage_is_retried(other_package, tmp_path):
    storage = open_storage("remote://host", None, tmp_path)
    assert isinstance(storage, Retrying)
    assert (storage.location, storage.capabilities.concurrency) == ("remote://host", 8)


@pytest.mark.parametrize(
    ("location", "message"),
    [
        ("ftp://host", r"ftp:// \(installed: .*file.*s3, sftp"),
        ("needy://host", r"needs its_absent_library: .* of other, run pip install '\.\[needy\]'"),
        ("broken://host", r"broken:// \(os:nothing\) cannot be loaded"),
        ("odd://host", "is not a Storage"),
        ("file://host/directory", "file:///directory"),
    ],
)
def test_a_location_that_cannot_work_says_why(other_package, tmp_path, location, message):
    with pytest.raises(UsageError, match=message):
        open_storage(location, None, tmp_path)


def test_using_a_local_folder_imports_no_heavy_library(tmp_path):
    script = (
        "import pathlib, sys; from syncd.storage.registry import open_storage;"
        "open_storage(sys.argv[1], None, pathlib.Path(sys.argv[1])).connect();"
        "print({'watchdog', 'obstore', 'asyncssh', 'pytest'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script, tmp_path], text=True) == "set()\n"
