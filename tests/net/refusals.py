"""Reading what a daemon says to bad input."""

from contextlib import contextmanager

import pytest

from tests.net.plain_client import Refusal

CONTROL = "\n\r\x1b[2J\x9b\u202e"


@contextmanager
def refused(status, words=""):
    with pytest.raises(Refusal) as caught:
        yield
    assert caught.value.status == status, caught.value.reason
    assert words in caught.value.reason
    assert caught.value.reason.isprintable()


def problems_in(done):
    return dict(done[8]) if len(done) > 8 else {}
