import pytest

from tests.exchange.support import two_sites


@pytest.fixture
def sites(tmp_path):
    with two_sites(tmp_path) as both:
        yield both
