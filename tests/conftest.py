import signal

import pytest

from tests.support.devices import Device


@pytest.fixture
def device(tmp_path):
    """Makes devices by name. Each is stopped afterwards, and must have logged no traceback."""
    made = []

    def make(name):
        made.append(Device(tmp_path / name))
        return made[-1]

    yield make
    for one in made:
        one.stop(signal.SIGKILL)
    for one in made:
        if (one.home / "log").exists():
            print(f"--- the log of {one.name}\n{one.log}")
            assert "Traceback" not in one.log


@pytest.fixture
def pair(device):
    """Two paired devices, not yet started. The first dials."""
    first, second = device("a"), device("b")
    first.dials(second)
    return first, second
