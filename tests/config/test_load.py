import os
import subprocess
import sys
import traceback

import pytest
from pydantic import ValidationError

from syncd.config import ConfigError, default_path, load, state_dir_of
from syncd.model.mode import Mode
from syncd.net.address import Address
from tests.config.samples import DESK, FOLDER, NAS, PEER

FULL = f"""\
name = "büro"  # où
listen = "[::]:7000"
state_dir = "~/state"
dashboard = "localhost"
bandwidth_limit = "10 MB/s"

[[peers]]
name = "nas"
id = "{NAS.lower().replace("-", " ")}"
address = "nas.local"

[[folders]]
name = "docs"
path = "Verträge/"
mode = "send-only"
peers = ["nas"]
mirrors = ["file:///mnt/my%20docs"]
ignore = ["*.tmp"]
history_max_size = "10MiB"
on_change = "./hook 'two words' '$x|y'"
"""


def complaint(path):
    with pytest.raises(ConfigError) as caught:
        load(path)
    assert all(line.startswith(f"{path}: ") for line in str(caught.value).splitlines())
    return str(caught.value).replace(f"{path}: ", "")


def test_every_key_is_read_and_nothing_is_written(write, tmp_path, home):
    config = load(write(FULL))
    assert (config.name, config.state_dir, config.bandwidth_limit) == ("büro", home / "state", 10**7)
    assert (config.listen, config.dashboard) == (Address("::", 7000), Address("localhost", 7341))
    assert (config.peers[0].id, config.peers[0].address) == (NAS, Address("nas.local", 7340))
    (folder,) = config.folders
    assert (folder.path, folder.mirrors) == (f"{tmp_path}/Verträge", ("/mnt/my docs",))
    assert (folder.mode, folder.ignore, folder.history_max_size) == (Mode.SEND_ONLY, ("*.tmp",), 10 * 2**20)
    assert folder.on_change == (f"{tmp_path}/hook", "two words", "$x|y")
    assert list(config.storage) == ["file"]
    assert [path.name for path in tmp_path.iterdir()] == ["syncd.toml"]
    with pytest.raises(ValidationError, match="frozen"):
        folder.name = "other"


def test_defaults(write, home, monkeypatch):
    config = load(path := write(FOLDER))
    assert (config.listen, config.dashboard, config.bandwidth_limit) == (None, None, None)
    assert config.state_dir == state_dir_of(path) == home / ".local/state/syncd"
    assert (config.folders[0].mode, config.folders[0].history_days) == (Mode.TWO_WAY, 30)
    assert default_path() == home / ".config/syncd/syncd.toml"
    monkeypatch.setenv("XDG_CONFIG_HOME", "/settings")
    assert str(default_path()) == "/settings/syncd/syncd.toml"


def test_dot_dot_leaves_the_directory_a_link_leads_to(write, tmp_path):
    (tmp_path / "far/away").mkdir(parents=True)
    (tmp_path / "link").symlink_to("far/away")
    path = write('state_dir = "link/../state"')
    assert load(path).state_dir == state_dir_of(path) == tmp_path / "far/state"


def test_finding_the_state_dir_needs_no_pydantic(write):
    script = "import sys, syncd.config as c; c.state_dir_of(c.Path(sys.argv[1])); print(*sys.modules)"
    assert b"pydantic" not in subprocess.check_output([sys.executable, "-c", script, write(FULL)])


@pytest.mark.parametrize("newline", ["\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_a_config_works_however_saved(write, encoding, newline):
    assert load(write(FULL.replace("\n", newline).encode(encoding))) == load(write(FULL))


def test_paths_mean_utf8_in_any_locale(write, tmp_path):
    script = "import os, sys, syncd.config as c; os.mkdir(c.load(c.Path(sys.argv[1])).folders[0].path)"
    ascii_only = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    subprocess.run([sys.executable, "-c", script, write(FULL)], env=ascii_only, check=True)
    assert "Verträge".encode() in os.listdir(bytes(tmp_path))


def test_a_legacy_code_page_is_harmless_in_comments_and_refused_in_values(write):
    assert load(write('name = "a"  # où'.encode("cp1252"))).name == "a"
    assert complaint(write(FULL.encode("cp1252"))).splitlines() == [
        f"{key}: this is in a legacy code page; save the file as UTF-8" for key in ("name", "folders[1].path")
    ]


@pytest.mark.parametrize(
    ("written", "limit"),
    [
        ("1000", 1000),
        ("0", None),
        ('"10MiB/s"', 10 * 2**20),
        ('"10 MB"', 10**7),
        ('"10\u00a0mb / s"', 10**7),
        ('"1.5M"', 3 * 2**19),
        ('"8 Mbit/s"', 10**6),
        ('"8Mbps"', 10**6),
        ('"8 MBps"', 8 * 10**6),
    ],
)
def test_rates(write, written, limit):
    assert load(write(f"bandwidth_limit = {written}")).bandwidth_limit == limit


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('lisen = "a"', 'lisen: unknown key; did you mean "listen"?'),
        ("zzz = 1", "zzz: unknown key; the keys here are name, listen"),
        ('"\\u001b" = 1', r"\x1b: unknown key"),
        (FOLDER + "History-Days = 1", 'folders[1].History-Days: unknown key; did you mean "history_days"?'),
        (FOLDER + 'dashboard = "a"', "folders[1].dashboard: this key belongs at the top"),
        (FOLDER + 'peer = ["a"]', 'folders[1].peer: unknown key; did you mean "peers"?'),
        ('ignore = ["a"]', "ignore: this key belongs under [[folders]]"),
        ('[folders]\nname = "a"', "folders: start each entry with a [[folders]] line"),
        ('[[folders]]\nname = "a"', "folders[1].path: this key is required"),
        (FOLDER + 'mode = "both"', "folders[1].mode: write 'two-way', 'send-only' or 'receive-only'"),
        (FOLDER + 'peers = "nas"', "folders[1].peers: write a list"),
        (FOLDER + "history_days = true", "folders[1].history_days: write a number"),
        (FOLDER + "history_days = -1", "folders[1].history_days: write 0 or more"),
        (FOLDER + "rescan_seconds = nan", "folders[1].rescan_seconds: write a finite number"),
        (FOLDER + "delete_guard_fraction = 10", "folders[1].delete_guard_fraction: write 1 or less"),
        (FOLDER + 'ignore = ["a", "b["]', "folders[1].ignore[2]: its [ is never closed"),
        (FOLDER + 'ignore = ["a\\nb"]', "folders[1].ignore[1]: it holds a line break"),
        (FOLDER + 'on_change = "make && make install"', "folders[1].on_change: no shell runs"),
        (FOLDER + 'on_change = "echo \'"', "folders[1].on_change: close the quote"),
        (FOLDER + 'mirrors = [""]', "folders[1].mirrors[1]: write a path"),
        (FOLDER + 'mirrors = ["me@nas:docs"]', "folders[1].mirrors[1]: write remote storage as a URL"),
        (FOLDER + 'mirrors = ["nope://x"]', "folders[1].mirrors[1]: "),
        ('state_dir = "$HOME/x"', "state_dir: variables are not expanded"),
        ('state_dir = "~no-such-user/x"', "state_dir: there is no such home"),
        ('state_dir = "a\\temp"', "state_dir: this looks like a Windows path"),
        ('bandwidth_limit = "10 Mb/s"', "bandwidth_limit: Mb could be bytes or bits"),
        ('bandwidth_limit = "1,5 MB"', "bandwidth_limit: write a number and a unit"),
        ("listen = 7340", "listen: write an address in quotes"),
        ('listen = "a:1"\ndashboard = "a:1"', "dashboard: is the same as listen"),
        ('name = "a:b"', "name: a name cannot hold ':'"),
        ('name = "a/b"', "name: a name cannot hold '/'"),
        ('name = ".."', "name: start the name with"),
        (f'name = "{"é" * 33}"', "name: shorten the name to 64 bytes"),
        (PEER.replace("FSJ", "FJS"), "peers[1].id: the ID has a typo"),
        (
            PEER + 'address = "0.0.0.0:7340"',
            "peers[1].address: 0.0.0.0:7340 can be listened on but not dialled",
        ),
        (PEER + PEER.replace("nas", "b").lower(), "peers[2].id: is the same as peers[1].id"),
        (PEER + PEER.replace(NAS, DESK).replace("nas", "NAS"), "peers[2].name: is the same as peers[1].name"),
        (FOLDER + FOLDER.replace('path = "', 'path = "x'), "folders[2].name: is the same as folders[1].name"),
        (
            PEER + FOLDER + 'peers = ["nsa"]',
            'folders[1].peers[1]: there is no peer named "nsa"; did you mean',
        ),
        ("storage = 1", "storage: put a plugin's options under"),
        ("[storage.nope]", "storage.nope: "),
        ("[storage.file]\nzzz = 1", "storage.file.zzz: unknown key"),
    ],
)
def test_a_fault_names_the_key_and_the_fix(write, text, expected):
    (line,) = complaint(write(text)).splitlines()
    assert line.startswith(expected)


def test_all_faults_are_listed_at_once(write):
    assert len(complaint(write('lisen = "a"\nname = 1\n' + FOLDER + 'mode = "x"')).splitlines()) == 3


@pytest.mark.parametrize(
    ("line", "fix"),
    [
        ("name = laptop", 'put text in "quotes"'),
        ("name = \u201claptop\u201d", "curly quotes"),
        ('name\u00a0= "a"', "invisible character"),
        ('state_dir = "C:\\Users"', "single quotes"),
        ("gitignore = True", "lower case"),
        ('listen = "b"', "each key once"),
        ("```toml", "remove this line"),
        ("name: a", "key = value"),
    ],
)
def test_bad_syntax_names_the_line_and_the_fix(write, line, fix):
    message = complaint(write(f'listen = "a"\n{line}\n'))
    assert "line 2" in message
    assert fix in message


def test_files_that_are_no_config(write, tmp_path):
    assert "syncd init" in complaint(tmp_path / "absent.toml")
    assert "Is a directory" in complaint(tmp_path)
    assert "larger than 1 MiB" in complaint(write(b"#" * 2**20 + b"\n"))
    assert "NUL" in complaint(write(b"\x7fELF\0\0\0"))
    assert "nested" in complaint(write("a = " + "[" * 5000))


@pytest.mark.parametrize(
    "text",
    [
        FOLDER + 'mirrors = ["sftp://me:hunter2@nas/docs"]',
        FOLDER + 'mirrors = ["s3://key:hunter2/+x@bucket"]',
        'listen = "https://me:hunter2@nas"',
        "[storage.s3]\nsecret_access_key = hunter2",
        '[storage.s3]\nsecret_access_key = ["hunter2"]',
        '[storage.s3]\nsecret_acess_key = "hunter2"',
    ],
)
def test_no_secret_reaches_an_error(write, text):
    with pytest.raises(ConfigError) as caught:
        load(write(text))
    assert "hunter2" not in "".join(traceback.format_exception(caught.value))


@pytest.mark.parametrize(
    ("state", "mirror", "expected"),
    [
        ("state", "docs/", "folders[1].mirrors[1]: is the same place as folders[1].path"),
        ("state", "x/../docs", "folders[1].mirrors[1]: is the same place as folders[1].path"),
        ("state", "link", "folders[1].mirrors[1]: is the same place as folders[1].path"),
        ("state", "link/new/copy", "folders[1].mirrors[1]: lies inside folders[1].path"),
        (
            "link/state",
            "copy",
            "state_dir: lies inside folders[1].path, so this device's key could be synced",
        ),
        ("copy/state", "copy", "state_dir: lies inside folders[1].mirrors[1]"),
        ("state", "state/copy", "folders[1].mirrors[1]: lies inside state_dir"),
    ],
)
@pytest.mark.parametrize("exists", [False, True])
def test_overlapping_roots_are_refused(write, tmp_path, state, mirror, expected, exists):
    (tmp_path / "link").symlink_to("docs")
    if exists:
        (tmp_path / "docs").mkdir()
    (line,) = complaint(write(f'state_dir = "{state}"\n{FOLDER}mirrors = ["{mirror}"]')).splitlines()
    assert line.startswith(expected)


def test_overlapping_urls_are_refused(write):
    text = FOLDER + 'mirrors = ["s3://bucket/a/b", "S3://bucket/a/", "s3://bucket/ab"]'
    (line,) = complaint(write(text)).splitlines()
    assert line.startswith("folders[1].mirrors[1]: lies inside folders[1].mirrors[2]")


def test_a_shared_prefix_is_no_overlap(write):
    assert len(load(write(FOLDER + 'mirrors = ["docs2", "doc"]')).folders[0].mirrors) == 2
