import signal

import pytest

from syncd.control.dashboard import token
from tests.control.support import Dashboard
from tests.support.devices import Device


@pytest.fixture(scope="package")
def dashboard(tmp_path_factory):
    """A daemon with one empty folder, for the tests that leave it so."""
    device = Device(tmp_path_factory.mktemp("dashboard") / "a")
    try:
        yield Dashboard(device).start()
        assert device.stop() == 0
    finally:
        device.stop(signal.SIGKILL)
    assert "Traceback" not in device.log
    assert token.load(device.state, token.DASHBOARD) not in device.log
