import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from syncd.control.dashboard import token
from syncd.errors import SyncdError
from syncd.net.address import Address


def test_those_who_race_to_make_a_token_get_the_same_private_one(tmp_path):
    state = tmp_path / "state"
    with ThreadPoolExecutor(8) as pool:
        assert len(set(pool.map(lambda _: token.load(state, token.DASHBOARD), range(8)))) == 1
    assert [(file.name, stat.S_IMODE(file.stat().st_mode)) for file in state.iterdir()] == [
        ("dashboard.token", 0o600)
    ]
    assert stat.S_IMODE(state.stat().st_mode) == 0o700


@pytest.mark.parametrize(
    ("listen", "visit"),
    [("0.0.0.0:80", "127.0.0.1:80"), ("[::]:80", "[::1]:80"), ("localhost:80", "localhost:80")],
)
def test_the_link_has_an_address_to_visit_and_the_token_in_its_fragment(tmp_path, listen, visit):
    link = token.link(tmp_path, Address.parse(listen))
    assert link == f"http://{visit}/#token={(tmp_path / 'dashboard.token').read_text().strip()}"


def test_there_is_no_link_to_a_port_that_the_system_picks(tmp_path):
    with pytest.raises(SyncdError, match="no fixed port"):
        token.link(tmp_path, Address("127.0.0.1", 0))


@pytest.mark.parametrize("content", ["", "short"])
def test_a_damaged_file_opens_nothing(tmp_path, content):
    (tmp_path / token.DASHBOARD).write_text(content)
    assert not token.accepts(tmp_path, token.DASHBOARD, content)
    with pytest.raises(SyncdError, match="holds no token"):
        token.load(tmp_path, token.DASHBOARD)


def test_a_token_of_your_own_is_kept_and_made_private(tmp_path):
    file = tmp_path / token.METRICS
    file.write_bytes(b"x" * 32 + b"\r\n")
    file.chmod(0o644)
    assert token.accepts(tmp_path, token.METRICS, "x" * 32)
    assert stat.S_IMODE(file.stat().st_mode) == 0o600


def test_printing_the_link_imports_no_server():
    program = "import sys, syncd.control.dashboard.token; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert not {"aiohttp", "prometheus_client", "pydantic"} & set(modules)
