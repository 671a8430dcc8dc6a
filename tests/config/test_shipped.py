"""The files in etc/, and the reference that describes them."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from syncd.config import Config, FolderConfig, PeerConfig, load
from tests.config.samples import NAS

ROOT = Path(__file__).resolve().parents[2]
REFERENCE = ROOT / "docs/configuration.md"


def test_the_demo_config_works_unedited():
    config = load(ROOT / "etc/syncd.toml")
    (folder,) = config.folders
    assert (folder.path, *folder.mirrors) == (f"{ROOT}/demo/inbox", f"{ROOT}/demo/mirror")
    assert config.state_dir == ROOT / "demo/state"
    assert config.listen.host == config.dashboard.host == "127.0.0.1"


def test_the_demo_configs_advice_adds_a_peer(tmp_path):
    above, header, below = (ROOT / "etc/syncd.toml").read_text().partition("# [[peers]]")
    table = (header + below).replace("# ", "").replace("PASTE-THE-ID-HERE", NAS)
    (path := tmp_path / "syncd.toml").write_text(above.replace("peers = []", 'peers = ["nas"]') + table)
    config = load(path)
    assert (config.peers[0].id, config.folders[0].peers) == (NAS, ("nas",))


def test_the_reference_has_a_row_for_every_key():
    rows = set(re.findall(r"^\| `(\w+)` \|", REFERENCE.read_text(), re.MULTILINE))
    keys = {*Config.model_fields, *PeerConfig.model_fields, *FolderConfig.model_fields}
    assert keys - rows == {"folders", "storage"}


def test_the_references_example_loads(tmp_path):
    example = re.search(r"```toml\n(.*?)```", REFERENCE.read_text(), re.DOTALL)[1]
    (path := tmp_path / "syncd.toml").write_text(example)
    assert load(path).folders[0].peers == ("nas",)


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")
def test_systemd_accepts_the_unit(tmp_path):
    # It insists that the program exists, and only warns of a misspelt key: hence the empty output.
    unit = (ROOT / "etc/syncd.service").read_text().replace("/usr/local/bin/syncd", sys.executable)
    (path := tmp_path / "syncd.service").write_text(unit)
    result = subprocess.run(["systemd-analyze", "verify", path], capture_output=True, text=True)
    complaints = [line for line in (result.stdout + result.stderr).splitlines() if "syncd" in line]
    assert (result.returncode, complaints) == (0, [])
