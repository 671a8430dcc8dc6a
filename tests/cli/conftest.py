import pytest


@pytest.fixture(params=["through a daemon", "without a daemon"])
def launch(request):
    """Call it on the device whose commands are under test. It starts that daemon in one of the two runs."""
    return lambda device: device.start() if request.param == "through a daemon" else device
