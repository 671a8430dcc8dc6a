import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from syncd.config import ConfigError, edit, load
from syncd.net.address import Address
from tests.config.samples import DESK, FOLDER, NAS, PEER

COMMENTED = f"""\
# Mine.
name   = 'laptop'  # short

{PEER}
# The important one.
{FOLDER}peers = ["nas"]  # for now

# The end.
"""


def test_pairing_from_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = tmp_path / "new" / "syncd.toml"
    assert edit.init(path, "laptop").listen == Address("0.0.0.0", 7340)
    edit.add_peer(path, "nas", NAS.lower(), Address("::1", 9))
    edit.add_folder(path, 'my "docs"/../photos/', peers=["nas"], mode="send-only", mirrors=['co"py'])
    config = edit.add_peer(path, "desk", DESK, folders=["photos"])
    assert config == load(path)
    assert [(peer.id, peer.address) for peer in config.peers] == [(NAS, Address("::1", 9)), (DESK, None)]
    (folder,) = config.folders
    assert (folder.name, folder.path, folder.mode) == ("photos", f"{tmp_path}/photos", "send-only")
    assert (folder.peers, folder.mirrors) == (("nas", "desk"), (f'{tmp_path}/co"py',))
    assert path.stat().st_mode & 0o777 == 0o600


def test_init_can_dial_only_and_never_overwrites(tmp_path):
    path = tmp_path / "syncd.toml"
    assert edit.init(path, "first", listen=None).listen is None
    with pytest.raises(ConfigError, match="already exists"):
        edit.init(path, "second")
    assert load(path).name == "first"


def test_adding_then_removing_restores_the_text(write, tmp_path):
    path = write(COMMENTED)
    edit.add_peer(path, "desk", DESK, folders=["docs"])
    edit.add_folder(path, str(tmp_path / "more"), peers=["desk"])
    edit.remove_peer(path, "desk")
    edit.remove_folder(path, "more")
    assert path.read_text() == COMMENTED


def test_removing_keeps_the_comments_around(write):
    path = write(COMMENTED)
    assert edit.remove_peer(path, "nas").folders[0].peers == ()
    assert path.read_text() == COMMENTED.replace(PEER + "\n", "").replace('["nas"]', "[]")
    edit.remove_folder(path, "docs")
    assert path.read_text() == "# Mine.\nname   = 'laptop'  # short\n\n# The important one.\n# The end.\n"


def test_a_comment_stays_above_its_table_when_kinds_alternate(write):
    desk = "# About the desk.\n" + PEER.replace("nas", "desk").replace(NAS, DESK)
    path = write(text := f"{PEER}\n# About docs.\n{FOLDER}\n{desk}")
    edit.add_folder(path, "/mnt/more")
    assert path.read_text().startswith(text)
    edit.remove_folder(path, "more")
    assert path.read_text() == text
    edit.remove_peer(path, "nas")
    assert path.read_text() == text.removeprefix(PEER + "\n")


def test_inline_tables_can_be_edited(write):
    path = write(f'peers = [{{name = "nas", id = "{NAS}"}}]\n')
    edit.add_peer(path, "desk", DESK)
    assert [peer.name for peer in edit.remove_peer(path, "nas").peers] == ["desk"]


def test_a_broken_entry_can_be_removed(write):
    assert edit.remove_peer(write(PEER.replace(NAS, "oops")), "nas").peers == ()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda path: edit.add_peer(path, "nas", DESK), "is the same as"),
        (lambda path: edit.add_peer(path, "desk", DESK[:-1]), "56 letters"),
        (lambda path: edit.add_peer(path, 'x"\n[[folders]]', DESK), "cannot hold"),
        (lambda path: edit.add_peer(path, "\x1b", DESK), "cannot hold"),
        (lambda path: edit.add_peer(path, "desk", DESK, "a b"), "not a host name"),
        (lambda path: edit.add_peer(path, "desk", DESK, folders=["doc"]), 'did you mean "docs"'),
        (lambda path: edit.remove_peer(path, "zzz"), "there are nas"),
        (lambda path: edit.add_folder(path, str(path.parent / "docs/in")), "lies inside"),
        (lambda path: edit.add_folder(path, "/mnt/a", peers=["zzz"]), "no peer named"),
        (lambda path: edit.add_folder(path, "/mnt/a:b"), "give the folder a name"),
        (lambda path: edit.add_folder(path, os.fsdecode(b"/mnt/\xe9"), "e"), "only UTF-8"),
    ],
)
def test_a_refused_edit_changes_nothing(write, tmp_path, change, cause):
    with pytest.raises(ConfigError, match=cause):
        change(path := write(COMMENTED))
    assert path.read_text() == COMMENTED
    assert list(tmp_path.iterdir()) == [path]


def test_editing_a_missing_config_points_to_init(tmp_path):
    with pytest.raises(ConfigError, match="syncd init"):
        edit.add_peer(tmp_path / "a/b.toml", "nas", NAS)


def test_links_and_mode_are_kept(write, tmp_path):
    (target := write(COMMENTED)).chmod(0o640)
    (link := tmp_path / "link.toml").symlink_to(target.name)
    edit.add_peer(link, "desk", DESK)
    assert link.is_symlink()
    assert (len(load(target).peers), target.stat().st_mode & 0o777) == (2, 0o640)


@pytest.mark.parametrize(
    ("saved", "kept"), [("utf-8-sig", "utf-8"), ("utf-16", "utf-8"), ("cp1252", "cp1252")]
)
def test_a_file_from_windows_keeps_its_comments_and_line_ends(write, saved, kept):
    text = COMMENTED.replace("Mine", "À moi").replace("\n", "\r\n")
    edit.add_peer(path := write(text.encode(saved)), "desk", DESK)
    assert path.read_bytes().startswith(text.encode(kept))


def test_edits_at_once_all_land(write):
    path = write("")
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda number: edit.add_folder(path, f"/mnt/{number}"), range(8)))
    assert len(load(path).folders) == 8


def test_a_bracket_inside_a_long_value_starts_no_table(write):
    path = write(text := FOLDER + "on_change = '''\nsh -c '\n[ -f x ]' '''")
    edit.add_peer(path, "nas", NAS, folders=["docs"])
    assert edit.remove_peer(path, "nas").folders[0].on_change == ("sh", "-c", "\n[ -f x ]")
    assert path.read_text() == text + "\npeers = []\n"
